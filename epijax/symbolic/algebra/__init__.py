"""Derives closed forms from a `Problem`, with SymPy and FLINT. It imports no JAX, so its process starts at once."""
