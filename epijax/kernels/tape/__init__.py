"""Runs a kernel that is too large to unroll as a tape: a list of instructions, each a loop over a table of operands.

`recording` writes the instructions, `layout` gives their values a place in memory, and `pool` runs them.
"""
