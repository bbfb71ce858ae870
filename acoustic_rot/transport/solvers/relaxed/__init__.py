"""Transport whose marginals are penalized, and need not be met."""
