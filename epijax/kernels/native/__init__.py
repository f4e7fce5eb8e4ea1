"""Runs kernels on the CPU as vector machine code, which LLVM makes from their scalar graphs."""
