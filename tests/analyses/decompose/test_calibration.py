import numpy as np
import pytest

from benchmarks.calibration.decompose import design_checks


@pytest.mark.parametrize("design", ["random halves", "2 expected events", "3 and 40 clusters"])
def test_parts_cover(design):
    """Warned of or not. Of 60 replicates, 10 misses would be beyond chance."""
    checks = list(design_checks(design, 60, 0))
    missed = [check.wrong for check in checks]
    assert len(missed) >= 7 and np.mean(missed) <= 0.08 and max(missed) < 1 / 6
    assert design != "random halves" or checks[0].warned < 0.1
