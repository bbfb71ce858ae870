"""Classifiers on the kernel, the baseline, and the search for their parameters."""
