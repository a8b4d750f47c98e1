"""Gage's covariate density defined mixture of logistic regressions."""
