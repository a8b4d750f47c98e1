"""`python -m jaxapc`."""

from jaxapc.cli.main import run

run()
