"""All equilibria of a cell (`search.find_equilibria`), and R0 (`reproduction`)."""
