"""What every package may use: array types, checks of arguments, lazy names, the version."""
