"""One update of a labelled ensemble: whole, or chunk by chunk in space."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xda.assimilation.innovations import Innovations, Monitor
from xda.assimilation.options import Options
from xda.assimilation.plan import Plan, arrange, make_plan
from xda.assimilation.results import FilterLog, by_field, label_diagnostics, label_ensemble
from xda.assimilation.run import Run
from xda.assimilation.updater import Updater
from xda.filters.base import Filter
from xda.filters.conditional_mean import ConditionalMeanFilter
from xda.labels import times
from xda.labels.blocks import Block, Blocks, is_lazy
from xda.labels.layout import Arrays, Layout, join, read_layout
from xda.labels.names import Labelled
from xda.labels.operators import Interpolation
from xda.labels.parts import Part, tile_shape
from xda.support.cache import Cache
from xda.support.checks import check_memory
from xda.support.progress import Progress
from xda.support.streams import resolve_seed

# Above this size a chunk is read twice, rather than held from the first pass over the state to the second.
_REREAD_BYTES = 256e6


def update(
    ensemble: Labelled,
    observations: Labelled,
    filter: Filter,
    options: Options,
    diagnose: bool = False,
    fits: Cache | None = None,
) -> Any:
    """The analysis ensemble, or with `diagnose` a Run."""
    layout = read_layout(ensemble, options.member_dim, options.batch_dims, [observations])
    table = arrange(layout, observations, options, cycling=False)
    plan = make_plan(layout, observations, filter, replace(options, seed=resolve_seed(options.seed)), table, fits=fits)
    arrays = layout.strip(ensemble)
    rows = range(len(table.records)) if table.series and layout.time not in layout.batch else None
    if not diagnose and options.iterations == 1 and filter._scope != "state" and _chunked_in_space(layout, arrays):
        collect = _by_chunk(plan, layout, arrays, filter, options)
    else:
        needed = 8 * layout.members * layout.size * (5 + len(rows or ()))
        check_memory(
            needed,
            "This update",
            "Chunk the ensemble in space, and call update with a filter that allows it.",
        )
        collect = Blocks(_Update(diagnose), plan, layout, arrays).collect
    leading: dict[Hashable, int] = {layout.member: layout.members}
    coords = None
    if rows is not None:
        assert table.times is not None
        leading, coords = {layout.time: len(rows), **leading}, layout.time_coordinate(table.times)
    analysis = label_ensemble(layout, collect, "analysis", leading, coords)
    if not diagnose:
        return analysis
    final = analysis.isel({layout.time: -1}) if rows is not None else analysis
    return Run(
        analysis,
        ensemble,
        final,
        label_diagnostics(layout, table, filter, collect, rows),
        member_dim=layout.member,
        batch_dims=tuple(layout.batch),
    )


def _chunked_in_space(layout: Layout, arrays: Arrays) -> bool:
    return any(
        is_lazy(array) and max(array.numblocks[len(layout.batch) + 1 :], default=1) > 1 for array in arrays.values()
    )


def _by_chunk(plan: Any, layout: Layout, arrays: Arrays, filter: Filter, options: Options) -> Any:
    """Two passes: the first takes what the observations see, and the second updates each chunk alone."""
    import dask.array as da
    from dask.graph_manipulation import clone

    first_axis = len(layout.batch) + 1
    leading = next(array.chunks[: first_axis - 1] for array in arrays.values() if is_lazy(array))
    chunked, samples = {}, []
    for field in layout.fields:
        array = da.asarray(arrays[field.name])
        steps = tile_shape(field) if filter._scope == "tile" else (1,) * len(field.dims)
        chunked[field.name] = array.rechunk((*leading, -1, *map(_whole_tiles, array.chunks[first_axis:], steps)))
    if options.operator is not None:
        samples.append(Blocks(_sample, plan, layout, chunked))
    else:
        for field in layout.fields:
            array = chunked[field.name]
            if array.nbytes > _REREAD_BYTES and not any(str(name).startswith("xda-") for name in array.dask.layers):
                array = clone(array)
            samples.append(Blocks(_sample, plan, layout, {field.name: array}, field.dims))
    results = {
        field.name: Blocks(_Update(False), plan, layout, {field.name: chunked[field.name]}, field.dims, samples)
        for field in layout.fields
    }
    return lambda key, output: results[key[1]].collect(key, output)


def _whole_tiles(chunks: tuple[int, ...], step: int) -> tuple[int, ...]:
    """The nearest chunks that cut no tile."""
    size = sum(chunks)
    edges = {0, size} | {min(size, step * round(edge / step)) for edge in np.cumsum(chunks[:-1])}
    return tuple(int(length) for length in np.diff(sorted(edges)))


def time_of(plan: Plan, block: Block) -> np.ndarray | None:
    layout = plan.layout
    return (
        layout.times[block.index[layout.time], ...] if layout.times is not None and layout.times.ndim else layout.times
    )


def _sample(plan: Plan, block: Block) -> tuple[np.ndarray, np.ndarray | None]:
    """A chunk's values at the cells that observations touch, or the operator's result."""
    state = join(block.arrays)
    if not isinstance(plan.operator, Interpolation):
        return plan.operator(plan.layout.single(block.index), state, time_of(plan, block)), None
    part = Part.of(plan.layout, block.arrays, block.ranges)
    part.find_mask(state)
    touched = np.flatnonzero(np.isin(part.columns, plan.operator.stencil.cells))
    return state.take(touched, axis=1), part.columns[touched]


def _merge(samples: list[tuple[np.ndarray, Any]]) -> tuple[np.ndarray, np.ndarray | None]:
    if samples[0][1] is None:
        return samples[0]
    return np.concatenate([sample[0] for sample in samples], axis=1), np.concatenate([sample[1] for sample in samples])


@dataclass(frozen=True)
class _Update:
    diagnose: bool
    __name__ = "update"

    def __call__(self, plan: Plan, block: Block) -> dict[Hashable, np.ndarray]:
        layout, table = plan.layout, plan.table
        prior, part, time = (
            join(block.arrays),
            Part.of(layout, block.arrays, block.ranges),
            time_of(plan, block),
        )
        first_part = part.columns[0] == 0
        sample = _merge(block.earlier) if block.earlier else None
        updater = Updater(
            plan, block.index, part, prior, time, sample, report=first_part and not any(block.index.values())
        )
        series = table.series and layout.time not in layout.batch
        own = block.index.get(layout.time, 0) if table.times is not None else 0
        rows = range(len(table.records)) if series else range(own, own + 1)
        if isinstance(plan.filter, ConditionalMeanFilter) and plan.options.iterations == 1:
            updater.fits = plan.fits or (Cache(budget=2) if series else None)

        log, filter_log = Innovations(plan, rows), FilterLog(plan.filter, len(rows), part)
        # Streams follow the prior's time, so that each time of a series equals its own single update.
        stream, inflation = times.stream_names(time)[0], updater.inflation
        analyses = (
            np.empty((len(rows), *prior.shape), np.result_type(*(field.dtype for field, _ in part.boxes)))
            if series
            else None
        )
        progress = Progress(len(rows), "Analysing", None if first_part else False)
        for entry, row in enumerate(rows):
            updater.inflation = inflation
            analysis = updater.update(prior, updater.sample, row, time, stream, log)
            if self.diagnose:
                updater.log_residuals(updater.sample_of(analysis.state, time), row, log)
                filter_log.add(entry, analysis)
            if analyses is not None:
                analyses[entry] = analysis.state
            progress.advance()
        summary = log.summary(updater.observer, len(rows))
        if first_part:
            Monitor(plan, cycling=False).check(summary, rows)
        diagnostics = filter_log.results(len(rows)) | summary if self.diagnose else {}
        results = {key: values if series else values[0] for key, values in diagnostics.items()}
        return results | by_field("analysis", analysis.state if analyses is None else analyses, part)
