"""A first run that needs no data. powers_2013.csv holds the counts printed in Tables 1 and 2 of Powers (2013)."""
