"""Which recordings there are, their labels and their folds."""
