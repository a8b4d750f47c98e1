"""Choose where the work of one call runs."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from jaxapc.base.messages import remedy
from jaxapc.base.notices import Notice
from jaxapc.base.runtime import choose_devices, running_on, why_no_card
from jaxapc.engine.counting.options import RunningOptions
from jaxapc.engine.running.cluster import connected
from jaxapc.engine.running.runner import Runner


@contextmanager
def running(options: RunningOptions) -> Iterator[Runner]:
    place: AbstractContextManager[Runner]
    if options.scheduler is None and options.client is None:
        local = Runner(choose_devices(options.device), options.threads, options.batch_size)
        if options.device == "auto" and local.devices[0].platform == "cpu" and (reason := why_no_card()):
            local.notices.append(
                Notice(
                    "gpu-did-not-start",
                    "The GPU could not start, so the CPU did the work. JAX says: {reason}. To leave the GPU alone, "
                    "give {advice}.",
                    reason=reason,
                    advice=remedy(device="cpu"),
                )
            )
        place = nullcontext(local)
    else:
        place = connected(options)
    with place as runner, running_on(runner.devices[0]):
        yield runner
