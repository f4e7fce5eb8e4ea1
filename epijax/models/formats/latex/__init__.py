"""Reads a system, and the values that belong to it, from a paper in LaTeX or Markdown.

`tokens` and `document` find the formulas and tables. `atoms`, `statements` and `claims` say what each formula states,
and `grammar` and `quantities` parse its sides. `choice` picks the system among them, and `system` gathers its names.
"""
