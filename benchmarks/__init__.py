"""Speed against other tools, in one run and with equal answers checked."""
