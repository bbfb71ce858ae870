"""Where and how work runs: threads, Dask, progress, memory limits, the cache."""
