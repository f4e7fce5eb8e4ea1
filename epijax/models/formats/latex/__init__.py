"""Reads a system, and the values that belong to it, from a paper in LaTeX or Markdown.

`tokens` and `document` find the formulas. `atoms`, `statements`, `claims` and `tables` say what the paper states, and
`paper` sorts that by name. `symbols`, `grammar` and `quantities` parse the sides. `choice` picks the system, and
`system` gathers what it needs.
"""
