"""Periodic orbits, stable or not: their `table`, two ways of shooting, and the search along a ray."""
