"""Records on a Dask worker, whose task may outlast its fit when another worker dies."""

import pytest

from jaxapc.engine.records import remote


@pytest.mark.parametrize("when", ["before", "during", "just after"])
def test_a_task_that_outlasts_its_fit_keeps_no_records(when, monkeypatch):
    def fill(*arguments):
        if when == "during":
            remote.release(when)
        yield 1.0
        remote.release(when)

    monkeypatch.setattr(remote, "fill", fill)
    if when == "before":
        remote.release(when)
    assert remote.on_part(list, remote.Part(when, 0, None, None, None, 0)) == []
    assert not [key for key in remote._stores if key[0] == when]
