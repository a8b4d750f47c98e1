"""Poisson, logistic and negative binomial regression."""
