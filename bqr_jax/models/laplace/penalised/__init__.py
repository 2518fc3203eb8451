"""`laplace` and `tobit` with smooth terms, group terms, fixed effects or a learnt shrinkage."""
