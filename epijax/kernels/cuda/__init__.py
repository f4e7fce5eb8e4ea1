"""Runs kernels on NVIDIA's GPUs, with a thread for each task, from the graphs and the translation of the CPU.

`threads` writes the loop of a thread, `targets` compiles it, and `pool` launches it on one of the `cards`.
"""
