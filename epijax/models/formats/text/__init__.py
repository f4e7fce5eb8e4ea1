"""What people type: words, formulas, statements, indices with their CSV tables, and LaTeX."""
