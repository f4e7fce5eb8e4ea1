"""The search along a `Line` of one parameter: `solve_thresholds` brackets each change, and solves for it."""
