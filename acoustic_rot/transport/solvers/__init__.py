"""One problem of any size. `preparation` is the way in, and `method_choice` picks a method."""
