"""Every kind of object that the release 4706f37 returned, as it pickled and saved them. Never remake the samples."""

import gzip
import io
import pickle
from pathlib import Path

import pytest

import jaxapc
from tests.helpers import close, codes, python

SAMPLES = Path(__file__).parent / "4706f37"
NAMES = sorted(path.name.split(".")[0] for path in SAMPLES.glob("*.pickle.gz"))


def unpickled(name):
    return pickle.loads(gzip.decompress((SAMPLES / f"{name}.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", ["rates", "regress", "apc", "hazard", "decompose"])
def test_results(name, tmp_path):
    result, loaded = unpickled(name), jaxapc.load(SAMPLES / f"{name}.zip")
    assert type(result) is type(loaded) and repr(result) == repr(loaded) and result.plot().axes
    result.save(tmp_path, figures=False)
    again = jaxapc.load(tmp_path)
    assert again.tables == result.tables == loaded.tables and again.warnings == result.warnings


def test_their_fits_and_warnings():
    assert "overdispersed" in unpickled("apc").warnings[0] and len(unpickled("cdd").warnings) >= 3
    regress = unpickled("regress")
    black = regress.effects.to_pandas().query("level == 'black'")
    close(regress.contrast({"race=black": 1})["estimate"], black.estimate)


def test_cells():
    cells = unpickled("cells")
    assert cells == jaxapc.load(SAMPLES / "cells.parquet") and "holds 99 in 150 rows" in cells.warnings[0]
    assert cells.rows == unpickled("rows") and cells.rows.counted == 300
    close(jaxapc.aggregate(cells + cells, by="age").table["exposure"], [150, 225, 410])
    assert unpickled("labelled_cells").table["race"].to_pylist()[:2] == ["white", "black"]


def test_other_objects():
    study = unpickled("study")
    assert list(study) == ["counts", "hazard"] and list(study.errors) == ["fails"] and "hazard" in repr(study)
    assert "parity" in repr(unpickled("inspection")) and unpickled("inspection").warnings == ()
    conversion = unpickled("conversion")
    assert conversion.files[0].name == "linked_1996.parquet" and "totals differ" in conversion.warnings[0]
    assert "linked_1996" in repr(conversion)
    kinds = jaxapc.DataError, jaxapc.OptionError, jaxapc.DataError, jaxapc.ModelError, jaxapc.JaxapcWarning
    assert all(map(isinstance, unpickled("errors"), kinds))
    assert str(unpickled("errors")[0]) == "No file matches 'nothing.csv'."
    assert jaxapc.fit_apc in unpickled("functions") and jaxapc.kernels.count in unpickled("functions")


def test_a_pickle_opens_before_jaxapc_is_imported():
    path = str(SAMPLES / "study.pickle.gz")
    assert python(f"import gzip, pickle; print(pickle.load(gzip.open({path!r}))['counts'].rows.read)") == "3"


class Spy(pickle.Unpickler):
    def find_class(self, module, name):
        if module.startswith("jaxapc"):
            assert module in ("jaxapc", "jaxapc.errors", "jaxapc.kernels"), f"{module}.{name}"
        return super().find_class(module, name)


@pytest.mark.parametrize("name", NAMES)
def test_new_pickles_name_only_public_modules(name):
    earlier = unpickled(name)
    assert repr(Spy(io.BytesIO(pickle.dumps(earlier))).load()) == repr(earlier)


@pytest.mark.parametrize("name", ["apc", "cdd", "cells", "conversion"])
def test_earlier_warnings_open_as_notices(name):
    earlier = unpickled(name)
    assert [notice.message for notice in earlier.notices] == list(earlier.warnings)
    assert earlier.notices and set(codes(earlier)) == {"earlier-release"}


def test_earlier_warnings_in_saved_cells_can_be_ignored():
    assert codes(jaxapc.rates(SAMPLES / "cells.parquet")) == ["earlier-release"]
    assert codes(jaxapc.rates(SAMPLES / "cells.parquet", ignore="earlier-release")) == []
