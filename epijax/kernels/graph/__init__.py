"""From the trace of a function to the graph of its scalar operations."""
