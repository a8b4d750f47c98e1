"""Notices as version 0.3.0 saved and pickled them. Never remake the samples."""

import gzip
import pickle
from pathlib import Path

import pytest

import jaxapc
from tests.helpers import warned

SAMPLES = Path(__file__).parent / "notices"
PICKLED = ["cells", "rates", "study", "inspection", "conversion", "notice"]


def opened(name):
    if name in PICKLED:
        return pickle.loads(gzip.decompress((SAMPLES / "objects.pickle.gz").read_bytes()))[name]
    return jaxapc.load(SAMPLES / name)


@pytest.mark.parametrize("name", ["cells.parquet", "rates.zip", "study_folder", "cells", "rates", "study"])
def test_a_notice_keeps_its_code_facts_and_remedy(name):
    notice = warned(opened(name), "possible-missing-code", column="age", values=[99])
    assert notice.remedies == [{"missing": "age=99"}]
    assert notice.message.endswith('missing = "age=99".' if "study" in name else "--missing age=99.")


def test_the_other_objects_that_hold_notices():
    assert opened("notice") == warned(opened("cells"), "possible-missing-code")
    for name in ("inspection", "conversion"):
        assert opened(name).warnings[0] == warned(opened(name), "header-repeated", lines=1, file="b.csv").message


def test_saved_advice_is_issued_in_keywords():
    with pytest.warns(jaxapc.JaxapcWarning, match='missing="age=99"'):
        jaxapc.rates(SAMPLES / "cells.parquet", ignore="header-repeated")
