"""Global sensitivity: where to sample, what to compute at each sample, and the indices that follow."""
