"""Reproduction numbers: of the disease, and of each strain; at an equilibrium, and along a periodic orbit."""
