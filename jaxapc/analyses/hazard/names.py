"""What the analysis, its tables and its figures share."""

ALL = "all"  # the variable and the level of the whole population
MOST_DRAWN = 21  # strata of one variable
