"""Every remedy that a notice offers runs when it is followed, and ends that warning."""

import pytest

from jaxapc.language.options import as_list
from tests.api.remedies import CASES
from tests.helpers import codes, warned

ADDED = ("where", "where_events", "where_exposure", "derive", "missing", "text")


@pytest.mark.parametrize("case", CASES, ids=[case.code for case in CASES])
def test_a_remedy_runs_and_ends_its_warning(case, tmp_path):
    source = case.source(tmp_path) if callable(case.source) else case.source
    if isinstance(source, str):
        (source := tmp_path / "births.csv").write_text(case.source)
    remedies = warned(case.function(source, **case.options), case.code).remedies
    assert remedies
    for remedy in remedies:
        added = {name: [*as_list(case.options.get(name)), *as_list(remedy[name])] for name in ADDED if name in remedy}
        again = case.function(source, **case.options | remedy | added)
        assert case.stays or case.code not in codes(again)
