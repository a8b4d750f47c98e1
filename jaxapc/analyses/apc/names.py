"""Names that the options, the models and the tables share."""

SCALES = ("age", "period", "cohort")
INTERCEPT, DRIFT = "intercept", "drift"
