"""A card that cannot start or is full, and an XLA that lacks one of our options. The cards are mocks."""

import json

import jax
import numpy as np
import pytest

import jaxapc
from jaxapc.base import runtime
from jaxapc.engine.counting.staging import Staging
from jaxapc_kernels.tuning import ONE_THREAD, Tuned
from tests.helpers import python

BROKEN_CARD = """
import json, os
os.environ.pop("JAX_PLATFORMS", None)
from jax._src import hardware_utils, xla_bridge
import jaxapc

def fail():
    raise RuntimeError("INTERNAL: the driver is too old")

hardware_utils.has_visible_nvidia_gpu = lambda: True
xla_bridge.register_backend_factory("cuda", fail, priority=400, fail_quietly={quietly})
said = {{}}
for device in {devices}:
    try:
        cells = jaxapc.aggregate({{"g": [1, 2]}}, by="g", device=device)
        said[device] = [cells.rows.counted, *cells.warnings]
    except jaxapc.OptionError as error:
        said[device] = str(error)
print(json.dumps(said))
"""


@pytest.mark.parametrize(("quietly", "devices"), [(False, ["cpu", "gpu", "auto"]), (True, ["auto", "gpu", "cpu"])])
def test_a_card_that_cannot_start(quietly, devices):
    said = json.loads(python(BROKEN_CARD.format(quietly=quietly, devices=devices)))
    reason = "JAX says: INTERNAL: the driver is too old. "
    assert said["cpu"] == [2]
    assert reason in said["gpu"] and "extra" not in said["gpu"]
    assert said["auto"][0] == 2 and reason in said["auto"][1]


def test_a_command_for_the_cpu_does_not_start_the_card(counts_file):
    printed = python(f"""
import os
os.environ.pop("JAX_PLATFORMS", None)
from jaxapc.cli.main import main
main(["aggregate", {str(counts_file)!r}, "--device", "cpu"])
import jax
print(jax.config.jax_platforms)
""")
    assert printed.splitlines()[-1] == "cpu"


def test_a_full_card_gives_a_message(counts_file, command, monkeypatch):
    def fail(*arguments):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes.\nBuffers")

    monkeypatch.setattr(Staging, "block", fail)
    with pytest.raises(MemoryError):
        jaxapc.aggregate(counts_file, by="race", device="cpu")
    monkeypatch.setattr(runtime, "is_remote", lambda device: True)
    status, _, errors = command("aggregate", counts_file, "--by", "race")
    assert status == 2 and "GPU has run out of memory" in errors and "--device cpu" in errors


def test_a_kernel_goes_without_an_option_that_xla_refuses():
    options = ONE_THREAD | {"xla_not_in_this_version": 1, "xla_cpu_prefer_vector_width": "of another type"}
    kernel = Tuned(lambda x: x + 1, options, donate_argnums=0)
    assert kernel(jax.device_put(np.arange(3, dtype=np.int32))).tolist() == [1, 2, 3]
    assert kernel._current[0] == ONE_THREAD
