"""`laplace` and `tobit`: the models whose log likelihood is a summed check loss."""
