"""Age-period-cohort models."""
