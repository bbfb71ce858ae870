"""Gaussian mixtures of frames, and the cost of moving mass between their components."""
