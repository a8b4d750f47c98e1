"""R's numbers and missing values, and the page for R."""

import os
import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest

import jaxapc
from jaxapc.sources import reticulate
from tests.helpers import ROOT

R_NA = -(2**31)


def test_a_whole_number_may_come_as_a_float(counts):
    result = jaxapc.rates(counts, event="deaths", exposure="births", threads=2.0)
    assert repr(result.settings["threads"]) == "2"
    with pytest.raises(jaxapc.OptionError, match=r"cannot be 2\.5"):
        jaxapc.rates(counts, event="deaths", exposure="births", threads=2.5)


@pytest.mark.parametrize("variable", ["parity", "parity:2"])
def test_in_a_file_the_missing_integer_draws_a_warning(variable, tmp_path):
    pd.DataFrame({"parity": [1, 2, 3, R_NA] * 5}).to_csv(tmp_path / "a.csv", index=False)
    (notice,) = jaxapc.aggregate(tmp_path / "a.csv", by=variable).notices
    assert notice.remedies == [{"missing": f"parity={R_NA}"}]
    assert not jaxapc.aggregate(tmp_path / "a.csv", by=variable, missing=f"parity={R_NA}").warnings


def test_a_frame_as_reticulate_hands_it_over(monkeypatch):
    frame = pd.DataFrame({"parity": [1, R_NA], "died": [True, False], "smoker": ["NA", "no"]})
    assert not jaxapc.aggregate(frame, by="smoker", event="died").warnings
    monkeypatch.setattr(reticulate, "inside_r", lambda: True)
    cells = jaxapc.aggregate(frame, by="parity")
    assert cells.table["parity"].to_pylist() == [1, None] and not cells.warnings
    logical, text = jaxapc.aggregate(frame, by="smoker", event="died").warnings
    assert "'died' is logical" in logical and "'smoker' holds the text 'NA'" in text


CHECKS = """
stopifnot(is.data.frame(effects), fit$rows$counted == 990)
stopifnot(all.equal(effects$ratio[effects$level %in% "yes"], (15 / 285) / (12 / 578)))
cells <- as_data_frame(jaxapc$aggregate(as_source(births), by = "parity", threads = 2)$table)
stopifnot(identical(cells, data.frame(parity = c(1, 2, 3, NA), exposure = 250)))

large <- data.frame(born = as.Date(c("2001-02-03", NA)), days = c(3e9, 1))
cells <- as_data_frame(jaxapc$aggregate(as_source(large), by = "born", exposure = "days")$table)
stopifnot(identical(cells, data.frame(born = c("2001-02-03", NA), exposure = c(3e9, 1))))
for (name in c("margins", "tests", "summary")) stopifnot(nrow(as_data_frame(fit[[name]])) == fit[[name]]$num_rows)

direct <- jaxapc$aggregate(births, by = "parity", event = "died")
stopifnot(identical(as_data_frame(direct$table)$parity, c(1, 2, 3, NA)), any(grepl("as.integer", direct$warnings)))
births$died <- as.integer(births$died)
stopifnot(jaxapc$aggregate(births, event = "died")$rows$counted == 990)
cat("all is well")
"""


def test_the_page_in_r(tmp_path):
    probe = ["Rscript", "-e", "library(reticulate)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("R with reticulate is not installed")
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    probe = ["Rscript", "-e", "reticulate::py_discover_config()"]
    if subprocess.run(probe, env=environment, capture_output=True).returncode:
        pytest.skip("This reticulate is too old for this Python")
    blocks = re.findall(r"```r\n(.*?)```", (ROOT / "docs" / "r.md").read_text(), re.DOTALL)
    (tmp_path / "page.R").write_text("\n".join([*blocks, CHECKS]))
    done = subprocess.run(["Rscript", "page.R"], cwd=tmp_path, env=environment, capture_output=True, text=True)
    if "shared library not found" in done.stderr:
        pytest.skip("reticulate needs a Python that was built with a shared library")
    assert done.stdout.endswith("all is well"), done.stderr
