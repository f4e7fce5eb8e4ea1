"""What happens at one parameter point, computed for many such cells at once.

The modules here make a `System` of a model. Each folder builds on those before it: `orbits`, `equilibria`, `cycles`,
`outcomes`, `regimes`.
"""
