"""`python -m benchmarks.calibration`: print the tables of docs/calibration.md. Exits with 1 if a line fails."""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterable

from benchmarks.calibration import apc, decompose, hazard, rates, regress
from benchmarks.calibration.checks import Check, markdown
from jaxapc import JaxapcWarning

# Each takes the number of replicates and a seed.
STUDIES: dict[str, Callable[[int, int], Iterable[Check]]] = {
    "regress": regress.checks,
    "apc": apc.checks,
    "hazard": hazard.checks,
    "decompose": decompose.checks,
    "rates": rates.checks,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("--only", action="append", choices=list(STUDIES), help="A study to run. By default all.")
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", JaxapcWarning)
    passed = True
    for name in arguments.only or STUDIES:
        checks = list(STUDIES[name](arguments.replicates, arguments.seed))
        print(f"## {name}\n\n{markdown(checks)}\n", flush=True)
        passed &= all(check.passed for check in checks)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
