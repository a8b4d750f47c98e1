"""What one thread does with its blocks in a pass over the records. Each function gives a part that adds up."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxapc.base import runtime
from jaxapc.base.arrays import Floats, Ints, sums
from jaxapc.engine.records.store import Block
from jaxapc.language.events import EXPOSURE
from jaxapc_kernels import records as kernel
from jaxapc_kernels.glm import Amounts, Likelihood
from jaxapc_kernels.records import CHUNK_RECORDS, RecordBlock, RecordLayout, RecordSums

_MOST_DISTINCT = 1 << 16


def _on_host(column: Any) -> NDArray[Any]:
    """Return a column as a NumPy array.

    JAX keeps the host's copy for as long as an array lives, so one that stays on the device is read through a temporary
    copy.
    """
    return column if isinstance(column, np.ndarray) else np.asarray(column.copy())


class HostRecords(NamedTuple):
    """This holds some records as NumPy arrays."""

    cell: Ints
    covariates: list[NDArray[Any]]
    events: Floats
    exposure: Floats


class Selection(NamedTuple):
    """A selection picks the records of one fit: those in the cells that are `taken`, with one outcome."""

    taken: NDArray[np.bool_]  # of each cell, and of the padding
    outcome: str

    def among(self, blocks: Iterator[Block]) -> Iterator[tuple[RecordBlock, NDArray[np.int32], bool]]:
        """Yield each block that may hold selected records, their range of chunks, and whether it is tiled."""
        before = np.concatenate([[0], np.cumsum(self.taken)])
        for cell, covariates, measures, (least, greatest), tiled in blocks:
            if len(chunks := np.flatnonzero(before[greatest + 1] > before[least])):
                block = RecordBlock(cell, covariates, measures[self.outcome], measures.get(EXPOSURE))
                yield block, np.array([chunks[0], chunks[-1] + 1], np.int32), tiled

    def on_host(self, blocks: Iterator[Block]) -> Iterator[RecordBlock]:
        for block, chunks, _ in self.among(blocks):
            yield jax.tree.map(lambda column, rows=slice(*chunks * CHUNK_RECORDS): _on_host(column)[rows], block)

    def rows(self, block: Any, places: Any) -> HostRecords:
        """Return the records at `places` that are selected."""
        places = places[self.taken[block.cell[places]]]
        exposure = np.ones(len(places)) if block.exposure is None else block.exposure[places].astype(np.float64)
        covariates = [column[places] for column in block.covariates]
        return HostRecords(block.cell[places], covariates, block.events[places].astype(np.float64), exposure)


def _added_up(
    selection: Selection, kernels: tuple[Any, Any], shapes: Any, arguments: Sequence[Any], blocks: Iterator[Block]
) -> list[RecordSums]:
    """Return the sums for each set of arguments, which share the reading of a block.

    `kernels` are for a CPU and a GPU.
    """
    device = runtime.current_device()
    arguments = jax.device_put(arguments, device)
    totals = [
        RecordSums(*(jax.device_put(np.zeros(shape), device, may_alias=False) for shape in shapes)) for _ in arguments
    ]
    for block, chunks, tiled in selection.among(blocks):
        if runtime.is_remote(device):
            add, sent = kernels[1], jax.device_put(block, device)
        else:
            add, sent = partial(kernels[0], chunks=chunks), block
        totals = [add(tiled, total, sent, *own) for total, own in zip(totals, arguments, strict=True)]
        if isinstance(block.cell, np.ndarray):
            jax.block_until_ready(totals)  # or blocks from the file would pile up in the queue
    return list(jax.device_get(totals))


def newton_sums(
    selection: Selection,
    family: Likelihood,
    amounts: Amounts,
    layout: RecordLayout,
    predictors: Sequence[tuple[Floats, Floats]],
    blocks: Iterator[Block],
) -> list[RecordSums]:
    count = len(layout.columns)
    shapes = (len(predictors[0][0]), 2 + count), (2 + count + count * (count + 1) // 2,)
    kernels = partial(kernel.newton_chunks, family, amounts), partial(kernel.newton_block, family, amounts)
    return _added_up(selection, kernels, shapes, [(layout, *predictor) for predictor in predictors], blocks)


def expected_sums(
    selection: Selection, layout: RecordLayout, odds_against: Floats, slopes: Floats, blocks: Iterator[Block]
) -> RecordSums:
    shapes = odds_against.shape, (len(odds_against), 1 + len(slopes))
    kernels = kernel.expected_chunks, kernel.expected_block
    return _added_up(selection, kernels, shapes, [(layout, odds_against, slopes)], blocks)[0]


def first_record(selection: Selection, blocks: Iterator[Block]) -> list[HostRecords]:
    for block in selection.on_host(blocks):
        if (taken := selection.taken[block.cell]).any():
            return [selection.rows(block, taken.argmax(keepdims=True))]
    return []


def sample(selection: Selection, steps: tuple[int, int], blocks: Iterator[Block]) -> list[HostRecords]:
    """Return one in `steps[0]` of the records with events and one in `steps[1]` of the others, weighted to match."""
    found = []
    for block in selection.on_host(blocks):
        spaced = np.arange(0, len(block.cell), steps[1])
        chosen = np.flatnonzero(block.events)[:: steps[0]], spaced[np.asarray(block.events)[spaced] == 0]
        for places, step in zip(chosen, steps, strict=True):
            rows = selection.rows(block, places)
            found.append(rows._replace(events=step * rows.events, exposure=step * rows.exposure))
    return found


def over_events(selection: Selection, function: Callable[[Floats, Floats], Any], blocks: Iterator[Block]) -> Floats:
    """Return the two sums that `function` makes of the events and the exposure of the records that have events."""
    total = np.zeros(2)
    for block in selection.on_host(blocks):
        rows = selection.rows(block, np.flatnonzero(block.events))
        total += function(rows.events, rows.exposure)
    return total


def over_predictors(
    selection: Selection,
    function: Callable[[Floats, Any, Any], Any],
    layout: RecordLayout,
    predictor: tuple[Floats, Floats],
    blocks: Iterator[Block],
) -> list[Any]:
    """Return what `function` makes of each block's predictors, events and exposure."""
    found = []
    for block, *_ in selection.among(blocks):
        eta = np.asarray(kernel.predictors(block, layout, *predictor))
        exposure = 1.0 if block.exposure is None else _on_host(block.exposure)
        found.append(function(eta, _on_host(block.events), exposure))
    return found


def distribution(selection: Selection, covariate: int, blocks: Iterator[Block]) -> list[tuple[Floats, Floats, Floats]]:
    """Return the distinct values of a covariate in each block, with their events and exposure.

    Where the values are very many, most of those without events are merged with a neighbour.
    """
    found = []
    for block in selection.on_host(blocks):
        taken, column = selection.taken[block.cell], np.asarray(block.covariates[covariate])
        if not taken.any():
            continue
        if block.exposure is None:
            values, exposure = np.unique(column[taken], return_counts=True)
        else:
            values, places = np.unique(column[taken], return_inverse=True)
            exposure = np.bincount(places, np.asarray(block.exposure)[taken])
        cases = selection.rows(block, np.flatnonzero(block.events))
        events = sums(np.searchsorted(values, cases.covariates[covariate]), cases.events, len(values))
        kept = events > 0
        kept[:: 1 + len(values) // _MOST_DISTINCT * 8] = kept[-1] = True
        starts = np.flatnonzero(kept)
        found.append((values[starts].astype(np.float64), events[starts], np.add.reduceat(1.0 * exposure, starts)))
    return found
