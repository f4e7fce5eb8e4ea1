"""Runs kernels as XLA programs: wherever `native` and `cuda` cannot."""
