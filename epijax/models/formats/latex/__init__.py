"""LaTeX to plain equations: the mathematics of a document, its translation, and the system among it."""
