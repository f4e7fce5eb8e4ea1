"""No mathematics: a `Kernel` is written for one task in JAX, and runs on many, in the lanes of a CPU or a GPU.

Its functions are unrolled into a scalar graph, which `native`, `cuda` or `xla` compiles.
"""
