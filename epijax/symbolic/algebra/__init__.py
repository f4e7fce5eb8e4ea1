"""Derives closed forms from a `Problem`, with SymPy and FLINT. Nothing here imports JAX, so its process starts at once."""
