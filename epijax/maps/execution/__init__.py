"""Where and how a map runs: `run_job` cuts the `Grid` of a `Job` into chunks, for cores, GPUs or Dask workers."""
