"""From a path or a DataFrame to a dataset. `detect.py` alone guesses which layout it has."""
