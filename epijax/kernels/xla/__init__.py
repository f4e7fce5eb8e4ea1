"""Runs kernels as XLA programs: on a GPU, and wherever `native` cannot."""
