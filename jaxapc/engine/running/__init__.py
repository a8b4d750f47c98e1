"""Where the work runs, on this machine or on Dask, and one pass for many counts."""
