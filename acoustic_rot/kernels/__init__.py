"""Distances between all pairs of mixtures, and the kernel made from them."""
