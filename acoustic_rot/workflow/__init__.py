"""Chains the stages and owns the cache. The command line and the pipelines all come here."""
