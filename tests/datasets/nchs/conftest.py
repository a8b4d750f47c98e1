import pyarrow.parquet as pq
import pytest


@pytest.fixture
def convert(command, tmp_path):
    """Convert into tmp_path/out, and return the one table written and the warnings."""

    def run(*words):
        status, _, errors = command("convert", *words, "--out", tmp_path / "out")
        assert status == 0, errors
        (path,) = (tmp_path / "out").glob("*.parquet")
        return pq.read_table(path).to_pandas(), errors

    return run


@pytest.fixture
def refusal(command, tmp_path):
    def run(*words):
        status, _, errors = command("convert", *words, "--out", tmp_path / "out")
        assert status == 2 and not list((tmp_path / "out").glob("*"))
        return errors

    return run
