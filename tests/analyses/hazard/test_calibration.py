import numpy as np
import pytest

from benchmarks.calibration.hazard import cohort_checks


@pytest.mark.parametrize("cohort", ["sparse", "confounded"])
def test_hazards_and_selection_shares_cover(cohort):
    """Warned of or not. Of 40 replicates, 8 misses would be beyond chance."""
    missed = [check.wrong for check in cohort_checks(cohort, 40, 0)]
    assert len(missed) == 12 and 0 < np.mean(missed) <= 0.08 and max(missed) < 0.2
