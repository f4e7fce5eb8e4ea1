"""How a result is described and kept: its variables and provenance, Zarr stores, and exports."""
