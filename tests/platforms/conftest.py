import pandas as pd
import pytest


@pytest.fixture
def counts():
    return pd.DataFrame(
        {
            "race": ["white", "black"] * 2,
            "age": ["20-24", "20-24", "25-29", "25-29"],
            "deaths": [50, 110, 40, 90],
            "births": [10_000] * 4,
        }
    )


@pytest.fixture
def counts_file(counts, tmp_path):
    counts.to_csv(tmp_path / "counts.csv", index=False)
    return tmp_path / "counts.csv"
