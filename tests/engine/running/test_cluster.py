"""A real Dask cluster of separate processes, with every port on the loopback and no dashboard."""

import os
import re
import shutil
import signal
import socket
import tempfile
import time
from contextlib import ExitStack

import dask
import jax
import jax.numpy as jnp
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster

import jaxapc
from jaxapc.base.settings import private_cache
from jaxapc.engine.counting.options import RunningOptions
from jaxapc.engine.running.choice import running
from jaxapc.engine.running.worker import least_busy
from tests.helpers import codes, python, same_tables, simulated

pytestmark = [pytest.mark.xdist_group("cluster"), pytest.mark.filterwarnings("ignore::ResourceWarning")]
LOOPBACK = {
    "host": "127.0.0.1",
    "scheduler_port": 0,
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}
COUNT = {"by": ["race", "mother_age", "year"], "event": "died", "where": "education > 1"}


@pytest.fixture(scope="module")
def client():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        LocalCluster(n_workers=2, threads_per_worker=1, env={"JAX_NUM_CPU_DEVICES": "4"}, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    pq.write_table(simulated(200_000), folder / "a.parquet", row_group_size=10_000)
    with pa.ipc.new_file(folder / "b.arrow", (table := simulated(100_000, 1)).schema) as writer:
        writer.write_table(table)
    simulated(5000, 2).to_pandas().to_csv(folder / "c.csv", index=False)
    return folder


def test_every_port_is_on_the_loopback(client):
    def listening(dask_worker=None, dask_scheduler=None):
        server = dask_worker or dask_scheduler
        return [
            server.listen_address.split("//")[1],
            *(s.getsockname()[0] for s in server.http_server._sockets.values()),
        ]

    places = [*client.run(listening).values(), client.run_on_scheduler(listening)]
    assert len(places) == 3 and all(place.startswith("127.0.0.1") for own in places for place in own)


def test_notices_come_back_from_the_workers(client, tmp_path):
    """One is a reader's. The other comes from the fits of six strata, and is merged here."""
    rows = [f"{place},a,9,900\n{place},b,14,800\n{place},c,0,{50 + place}\n" for place in range(6)]
    (path := tmp_path / "t.csv").write_text("".join(f"place,race,deaths,births\n{some}" for some in rows))
    model = {"event": "deaths", "exposure": "births", "adjust": "race", "by": "place"}
    shared = jaxapc.fit_regression(path, client=client, **model)
    assert codes(shared) == ["header-repeated", "level-set-aside"]
    assert shared.notices == jaxapc.fit_regression(path, **model).notices


def test_counts_equal_those_of_one_machine(client, files, command):
    alone, shared = jaxapc.aggregate(files, **COUNT), jaxapc.aggregate(files, client=client, **COUNT)
    assert (shared, shared.rows) == (alone, alone.rows)
    words = ["aggregate", files, "--by", "race", "--event", "died", "--format", "csv"]
    assert command(*words, "--scheduler", client.scheduler.address)[:2] == (0, command(*words)[1])


def test_strata_and_bootstraps_equal_those_of_one_machine(client, files):
    for function, options in (
        (jaxapc.fit_apc, {"age": "mother_age:20..35/5", "period": "year:1985..2000/5", "by": "sex", "event": "died"}),
        (jaxapc.fit_cdd, {"bootstrap": 50, "seed": 3}),
    ):
        shared = function(files, client=client, confidence=0.9, **options)
        same_tables(shared, function(files, confidence=0.9, **options))
        assert re.fullmatch(r"Dask cluster \(2 workers on .*\), with this machine's cpu", shared._record["device"])


def test_a_device_that_did_no_work_is_not_recorded(client):
    result = jaxapc.fit_cdd(simulated(60_000), bootstrap=0, client=client, device="gpu")
    assert result._record["device"] == "cpu (no work went to the Dask cluster)"


def test_the_workers_of_a_node_take_different_devices(client):
    with running(RunningOptions(client=client, device="cpu")) as runner:
        ran_on = set(runner.map(lambda _: time.sleep(0.1) or jnp.zeros(1).device.id, range(8)))
    assert ran_on == {0, 2}


def test_the_threads_of_a_worker_take_every_device():
    with ExitStack() as stack:
        assert [stack.enter_context(least_busy("abc")) for _ in range(4)] == list("abca")
    with least_busy("abc") as device:
        assert device == "a"


def test_workers_keep_compiled_kernels_and_leave_a_cards_memory_free(client, files):
    def forget():
        for name in ("XLA_PYTHON_CLIENT_PREALLOCATE", "JAX_COMPILATION_CACHE_DIR"):
            del os.environ[name]
        jax.config.update("jax_compilation_cache_dir", None)

    def settings(_):
        return os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"], jax.config.jax_compilation_cache_dir

    client.run(forget)
    with running(RunningOptions(client=client)) as runner:
        assert set(runner.map(settings, range(4))) == {("false", str(private_cache()))}


def test_a_bad_value_on_a_worker_is_a_plain_error(client, files):
    with pytest.raises(jaxapc.DataError, match="only 0 and 1"):
        jaxapc.aggregate(files, event="gravidity", client=client)


def test_a_worker_killed_in_mid_scan_loses_nothing_and_counts_nothing_twice(client, files, tmp_path):
    def arm(note):
        """The worker finishes one part, and dies when it has counted its second but not handed it back."""
        from jaxapc.engine.running.runner import Runner

        scan, done = Runner.scan, []

        def doomed(*arguments):
            done.append(scan(*arguments))
            if len(done) == 2:
                note.write_text("killed")
                os.kill(os.getpid(), signal.SIGKILL)
            return done[-1]

        Runner.scan = doomed

    client.run(arm, tmp_path / "note", workers=list(client.nthreads())[:1])
    alone, shared = jaxapc.aggregate(files, **COUNT), jaxapc.aggregate(files, client=client, **COUNT)
    assert (tmp_path / "note").exists() and (shared, shared.rows) == (alone, alone.rows)


def test_a_task_that_keeps_killing_its_worker(client):
    with (
        running(RunningOptions(client=client)) as runner,
        pytest.raises(jaxapc.JaxapcError, match="tried on 2 Dask workers, and each died"),
    ):
        list(runner.map(lambda _: os.kill(os.getpid(), signal.SIGKILL), [0]))


def test_a_cluster_without_workers(files, monkeypatch):
    monkeypatch.setattr("jaxapc.engine.running.cluster._WORKER_SECONDS", 0.2)
    monkeypatch.setattr("jaxapc.engine.running.cluster._POLL_SECONDS", 0.05)
    with LocalCluster(n_workers=0, **LOOPBACK) as empty, pytest.raises(jaxapc.OptionError, match="has had no workers"):
        jaxapc.aggregate(files, scheduler=empty.scheduler_address)


def test_a_platform_that_is_not_there():
    code = """
import jaxapc
try:
    print(jaxapc.aggregate({"x": [1]}, by="x") and "There is a card.")
except jaxapc.OptionError as error:
    print(error)
"""
    assert python(code, JAX_PLATFORMS="cuda").startswith(("JAX_PLATFORMS is set to 'cuda', but", "There is a card."))


def test_a_scheduler_that_is_not_there(files, monkeypatch):
    monkeypatch.setattr("jaxapc.engine.running.cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as closed, pytest.raises(jaxapc.OptionError, match="Cannot reach a Dask scheduler"):
        closed.bind(("127.0.0.1", 0))
        jaxapc.aggregate(files, scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")


def test_a_worker_unpacks_a_compressed_file_for_itself(client, tmp_path, monkeypatch):
    """The client's temporary folder is emptied before any task starts, as if it lay on another machine."""
    (own := tmp_path / "client").mkdir()
    simulated(2000).select(["mother_age", "died"]).to_pandas().to_stata(path := tmp_path / "a.dta.gz")
    alone, submit = jaxapc.aggregate(path, by="mother_age", event="died"), client.submit

    def submit_elsewhere(*arguments, **keywords):
        shutil.rmtree(own, ignore_errors=True)
        return submit(*arguments, **keywords)

    monkeypatch.setattr(tempfile, "tempdir", str(own))
    monkeypatch.setattr(client, "submit", submit_elsewhere)
    assert jaxapc.aggregate(path, by="mother_age", event="died", client=client) == alone
    assert not own.exists()
