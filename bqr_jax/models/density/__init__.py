"""A Dirichlet-process mixture for the response and covariates together (Taddy and Kottas)."""
