"""`laplace` and `tobit`: the two models whose log likelihood is a summed check loss."""
