"""Fitting a batch, without files. Using what it makes needs none of this, nor scikit-learn."""
