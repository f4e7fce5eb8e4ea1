"""The report of a model as one HTML page, with its figures, its LaTeX and its study beside it."""
