"""CONTRIBUTING.md's new family and new kind of term, each applied to its one file in a copy of the package."""

import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from tests.helpers import REFERENCE, ROOT, close, python

SOURCE = REFERENCE / "regress_births.csv"
BIRTHS = pd.read_csv(SOURCE)
SCRIPT = f"""
import pickle, sys
sys.path.remove("")
import jaxapc
from jaxapc.engine.counting import request

def fit(**options):
    result = jaxapc.fit_regression({str(SOURCE)!r}, event="died", reference="race=black", **options)
    assert result.plot().axes and "ratio" in repr(result)
    return dict(result.tables, predicted=result.predict({str(SOURCE)!r}))

link = dict(family="cloglog", adjust="race", linear="weight")
fits = dict(cells=fit(**link), robust=fit(**link, errors="robust"), clustered=fit(**link, cluster="hospital"))
fits["score"] = fit(adjust="race", score="region", interact="race,region")
request.MOST_FITTED_CELLS = 100
fits["records"] = fit(**link)
print(pickle.dumps(fits).hex())
"""


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    import pickle

    folder = tmp_path_factory.mktemp("extended")
    shutil.copytree(ROOT / "jaxapc", folder / "jaxapc")
    changes = re.findall(r"(?s)class in `(\S+)`.*?```diff\n(.*?)```", (ROOT / "CONTRIBUTING.md").read_text())
    assert len(changes) == 2
    for path, diff in changes:
        text = (folder / path).read_text()
        for hunk in diff.split("@@\n"):
            old, new = ("".join(line[1:] for line in hunk.splitlines(True) if line[0] != other) for other in "+-")
            assert text.count(old) == 1
            text = text.replace(old, new)
        (folder / path).write_text(text)
    found = python(SCRIPT, PYTHONPATH=os.pathsep.join([str(folder), *filter(None, [os.environ.get("PYTHONPATH")])]))
    return {
        name: {n: t.to_pandas() for n, t in own.items()} for name, own in pickle.loads(bytes.fromhex(found)).items()
    }


@pytest.mark.xdist_group("extending")
@pytest.mark.parametrize("name", ["cells", "records", "robust", "clustered"])
def test_a_new_family(fits, name):
    family = sm.families.Binomial(sm.families.links.CLogLog())
    model = smf.glm("died ~ race + weight", BIRTHS, family=family)
    wanted, found = model.fit(tol=1e-13), fits[name]
    covariance, scores = wanted.cov_params().to_numpy(), pd.DataFrame(model.score_obs(wanted.params))
    if name == "clustered":
        scores = scores.groupby(BIRTHS.hospital).sum()
        scores *= np.sqrt(len(scores) / (len(scores) - 1))
    if name in ("robust", "clustered"):
        covariance = covariance @ (scores.T @ scores).to_numpy() @ covariance
    effects = found["effects"].query("std_error > 0")
    close(effects.estimate, wanted.params)
    close(effects.std_error, np.sqrt(covariance.diagonal()))
    close(found["predicted"].estimate, wanted.predict(BIRTHS))
    close(found["margins"].estimate, [wanted.predict(BIRTHS.assign(race=r)).mean() for r in found["margins"].level])


@pytest.mark.xdist_group("extending")
def test_a_new_kind_of_term(fits):
    wanted = smf.glm("died ~ race * region", BIRTHS, family=sm.families.Poisson()).fit(tol=1e-13)
    found = fits["score"]
    close(found["predicted"].estimate, wanted.predict(BIRTHS))
    margins = found["margins"].query("term == 'region'")
    close(margins.estimate, [wanted.predict(BIRTHS.assign(region=r)).mean() for r in margins.value])
    interaction = [name for name in wanted.params.index if ":" in name]
    close(found["tests"].statistic.iloc[-1], wanted.wald_test(interaction, scalar=True).statistic)
