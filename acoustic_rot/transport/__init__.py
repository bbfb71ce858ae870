"""Regularized optimal transport."""
