"""What changes along parameters: thresholds, their curves and sensitivities, and eradication.

`search` finds where something changes, and `defining` has the equations that pin each change down.
"""
