"""Where work runs: local processes, threads that wait on programs, or a Dask cluster."""
