"""The model core: terms, families, priors, the solver, standard errors and predictions."""
