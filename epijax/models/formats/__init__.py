"""Reads what users type into expression trees. `text.read_model` gives the parts of a `Model`."""
