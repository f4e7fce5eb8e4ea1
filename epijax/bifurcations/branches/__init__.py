"""Branches of equilibria and of cycles along one parameter, and the points at which their stability changes."""
