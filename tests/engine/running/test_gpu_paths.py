"""What can be proved about a GPU without one. With one, every other test runs on it too."""

import copy

import jax
import numpy as np
import pyarrow as pa
import pytest

import jaxapc
from jaxapc.base import runtime
from jaxapc.engine.counting import accumulators
from jaxapc.engine.counting.staging import Staging
from jaxapc_kernels import mixture
from tests.helpers import python, simulated

BIRTHS = simulated(170_000)
FEW, MANY = ["race", "mother_age:20,30"], ["year", "mother_age", "birth_weight", "gestation", "apgar5"]


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """The CPU takes the GPU's path, and any transfer that is not asked for by name is an error, in every thread."""
    monkeypatch.setattr(runtime, "is_remote", lambda device: True)
    jax.config.update("jax_transfer_guard", "disallow")
    yield
    jax.config.update("jax_transfer_guard", None)


def independent(by, weight):
    frame = BIRTHS.to_pandas().assign(w=lambda f: f[weight].astype(int) if weight else 1)
    frame = frame.assign(events=frame.w * frame.died, exposure=frame.w)
    if by is FEW:
        frame["mother_age"] = np.array(["<20", "20-29", "30+"])[np.digitize(frame.mother_age, [20, 30])]
    names = [name.partition(":")[0] for name in by]
    return frame.groupby(names, dropna=False, observed=True)[["events", "exposure"]].sum().reset_index()


@pytest.mark.parametrize("weight", [None, "gravidity"])
@pytest.mark.parametrize(("by", "kernel"), [(FEW, "count_replicated"), (MANY, "count_hashed")])
def test_tables_stay_on_the_device_and_give_the_same_counts(by, kernel, weight, as_on_a_gpu, monkeypatch):
    calls, fetched = [], []
    run, fetch = getattr(accumulators, kernel), jax.device_get
    monkeypatch.setattr(accumulators, kernel, lambda *given: calls.append(len(fetched)) or run(*given))

    def watched(arrays):
        fetched.extend(size for leaf in jax.tree.leaves(arrays) if (size := np.size(leaf)) > 1)
        return fetch(arrays)

    monkeypatch.setattr(jax, "device_get", watched)
    shuffled = BIRTHS.take(np.random.default_rng(0).permutation(len(BIRTHS)))
    cells = jaxapc.aggregate(shuffled, by=by, event="died", weight=weight, threads=1, batch_size=60_000)
    assert calls == [0, 0, 0] and fetched
    wanted = pa.table(independent(by, weight)).cast(cells.table.schema)
    order = [(name, "ascending") for name in wanted.column_names]
    assert cells.table.sort_by(order).equals(wanted.sort_by(order))


def test_few_cells_are_spread_over_copies_and_columns_keep_their_width(as_on_a_gpu, monkeypatch):
    seen, run = [], accumulators.count_replicated

    def watched(totals, block, shape):
        totals = run(totals, block, shape)
        seen.append(
            (
                [digit.values is not None and digit.values.dtype.name for digit in block.digits],
                jax.device_get(totals.rows),
            )
        )
        return totals

    monkeypatch.setattr(accumulators, "count_replicated", watched)
    cells = jaxapc.aggregate(BIRTHS[:10_000], by=["sex", "year", "married"], event="died")
    ((widths, table),) = seen
    assert widths == [False, "int8", "int16", False]  # booleans cross as bits
    assert table.sum() == 10_000 and table.max() < cells.table["exposure"].to_numpy().max() / 100


def test_the_guard_would_catch_a_stray_transfer(as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(Staging, "sent", lambda self, arrays: arrays)
    with pytest.raises(Exception, match="Disallowed host-to-device transfer"):
        jaxapc.aggregate(BIRTHS, by="sex")


@pytest.mark.parametrize("rows", [4097, 50_000, 131_072])
def test_a_short_batch_crosses_short_and_is_counted_by_the_same_kernel(rows, as_on_a_gpu, monkeypatch):
    options = {"by": ["year", "married"], "event": "died", "device": "cpu"}
    jaxapc.aggregate(BIRTHS, **options)
    compiled, crossed, send = accumulators.count_replicated._cache_size(), [], Staging.sent

    def weighed(self, arrays):
        crossed.extend(leaf.nbytes for leaf in jax.tree.leaves(arrays))
        return send(self, arrays)

    monkeypatch.setattr(Staging, "sent", weighed)
    some = BIRTHS.combine_chunks().slice(3, rows)
    cells = jaxapc.aggregate(some, **options)
    assert sum(crossed) < 1.5 * 2.5 * rows + 300  # an int16, and two flags that may be missing
    assert accumulators.count_replicated._cache_size() == compiled
    monkeypatch.undo()
    assert cells == jaxapc.aggregate(some, **options)


@pytest.mark.parametrize("by", [FEW, MANY])
def test_tables_that_do_not_fit_the_card_are_kept_on_the_host(by, monkeypatch):
    """One CPU plays both parts. The card takes one table, and is then full."""
    options = {"by": by, "event": "died", "threads": 2, "batch_size": 20_000, "device": "cpu"}
    wanted = jaxapc.aggregate(BIRTHS, **options)
    full, hosts, start = iter([False]), [], Staging.__init__

    def staging(self, device, may_recount=False):
        start(self, device)
        hosts.append(self)
        self.on_host = copy.copy(self)
        self.on_host._buffers, self.is_remote = {}, True

    monkeypatch.setattr(Staging, "__init__", staging)
    monkeypatch.setattr(runtime, "is_half_full", lambda device: next(full, True))
    assert jaxapc.aggregate(BIRTHS, **options) == wanted
    assert any(own._buffers for own in hosts) and any(own.on_host._buffers for own in hosts)


def test_the_mixture_in_large_blocks_gives_the_same_sums_and_replicates():
    rng = np.random.default_rng(0)
    births = rng.poisson(5, (512, 2, 4)) * (np.arange(512) < 300)[:, None, None] * 1.0
    weight, sign = rng.normal(size=births.shape), rng.choice([-1.0, 1.0], births.shape)
    level = rng.integers(0, 3, (512, 2))
    tiles = mixture.Tiles(weight, sign, births, level, np.int32(300), np.zeros(3), np.zeros(()))
    whole, local, numbers = tiles._replace(blocks=None), rng.normal(size=(3, 4, 3)), np.arange(3)
    with jax.enable_x64():
        np.testing.assert_allclose(mixture.level_sums(local, whole), mixture.level_sums(local, tiles), rtol=1e-10)
        np.testing.assert_array_equal(mixture.resampled(whole, numbers), mixture.resampled(tiles, numbers))


def test_several_devices_share_a_scan_and_a_bootstrap():
    code = """
import collections, jaxapc
from jaxapc.analyses.cdd import bootstrap
from jaxapc.engine.counting import accumulators
from tests.helpers import simulated

used = collections.defaultdict(set)
def watch(module, name, array):
    kernel = getattr(module, name)
    def run(*arguments):
        found = kernel(*arguments)
        used[name] |= array(found).devices()
        return found
    setattr(module, name, run)
watch(accumulators, "count_dense", lambda totals: totals.rows)
watch(bootstrap, "resampled", lambda counts: counts)
result = jaxapc.fit_cdd(simulated(60_000), bootstrap=60, batch_size=2000, threads=1, device="cpu")
cells = jaxapc.aggregate(simulated(60_000), by="race", event="died", batch_size=2000, device="cpu")
print(len(used["count_dense"]) > 1, len(used["resampled"]), result._record["device"])
print(cells.table.to_pylist(), result.parameters.to_pylist())
"""
    one, three = (python(code, JAX_NUM_CPU_DEVICES=count).splitlines() for count in "13")
    assert three[0] == "True 3 cpu x 3" and three[1] == one[1]
