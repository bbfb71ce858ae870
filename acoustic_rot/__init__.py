"""Audio scene classification with regularized optimal transport."""

__version__ = "0.1.0"
