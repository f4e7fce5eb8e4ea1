"""Closed forms: `algebra/` derives them in a process of its own, and each is checked against the numerical engine."""
