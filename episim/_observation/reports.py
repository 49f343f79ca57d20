"""What would be reported of each path of a forecast, lazily."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from episim._engine.schemes import get_scheme
from episim._ensemble import timeline
from episim._ensemble.graph import build_arrays
from episim._ensemble.simulate import simulate_sweep
from episim._ensemble.sweep import Case, Sweep
from episim._model.model import Model
from episim._observation.laws import AbstractLaw, NormalLaw
from episim._observation.observations import Observations, resolve_formulas
from episim._symbolic.evaluate import evaluate
from episim._symbolic.expression import REGIME, TIME

# Plain seeds 0, 1, ... would replay the very noise of users' simulated data.
_STREAM = int.from_bytes(b"episim reports")


def simulate_reports(
    paths: xr.Dataset,
    sweep: Sweep,
    reports: Observations,
    are_counts: np.ndarray,
    laws: Sequence[Sequence[AbstractLaw]],
) -> list[da.Array]:
    """Return each series along (model, parameter, seed, report). `laws` is by series and set.

    The `paths` are simulated once more, with a counter for each rate and saved at the ends of the
    periods. So reports do not depend on which times the caller saves, and cost nothing unless
    they are computed.
    """
    rates = {k: reports.formulas[k] for k in np.flatnonzero(are_counts).tolist()}
    models = tuple(_with_counters(model, rates) for model in sweep.models)
    cases = Sweep(models, sweep.swept).cases(checked=False)
    edges = np.nan_to_num([reports.start, reports.end], nan=sweep.start)
    times, columns = np.unique(edges, return_inverse=True)
    schedule = timeline.make_schedule(times, paths.attrs["dt"], sweep.start)
    chunks = {str(dim): lengths[0] for dim, lengths in paths["failed"].variable.chunksizes.items()}
    seeds = paths["seed"].values
    names = [*models[0].states, REGIME] if models[0].regimes else list(models[0].states)
    arrays = build_arrays(cases, seeds, schedule, paths.attrs["scheme"], names, chunks)

    found = []
    for k, (start, end) in enumerate(zip(*columns.reshape(edges.shape), strict=True)):
        formula = _counter(sweep.models[0], k) if k in rates else reports.formulas[k]
        series = _Series(
            number=k,
            formula=formula,
            names=names,
            cases=cases,
            seeds=seeds,
            times=times,
            start=start if k in rates else None,
            end=end,
            is_within=~np.isnan(reports.end[k]),
            laws=laws[k],
        )
        states = [arrays[name] for name in names]
        lazy = da.map_blocks(
            series.report,
            *states,
            chunks=(*states[0].chunks[:-1], (len(end),)),
            meta=np.empty((0, 0, 0, 0)),
            name=f"report-{tokenize(states, k, formula, edges, laws[k], sweep.swept, paths.attrs)}",
        )
        found.append(lazy.rechunk({0: chunks["model"]}))
    return found


def expected_reports(model: Model, data: Observations, seeds: np.ndarray) -> np.ndarray:
    """Return what each path expects of the values that are present, along (seed, value)."""
    sweep, are_counts = Sweep((model,), {}), data.are_counts
    start, end = (np.maximum(edges, model.t_start) for edges in (data.start, data.end))
    paths = simulate_sweep(sweep, seeds, None, np.array([end.max()]), None, get_scheme(None))
    no_noise = [[NormalLaw((0.0, 0.0, 0.0))]] * len(data.names)
    lazy = simulate_reports(paths, sweep, data._replace(start=start, end=end), are_counts, no_noise)
    series = np.concatenate(dask.compute(*lazy, scheduler="synchronous"))[:, 0]
    return series.swapaxes(0, 1)[:, data.present]


def _counter(model: Model, number: int) -> str:
    """Name the running total of a series, unlike anything in the model."""
    taken = {*model.states, *model.parameters, *model._equations.definitions}
    names = (f"total{number}_{suffix}" for suffix in itertools.count())
    return next(name for name in names if name not in taken)


def _with_counters(model: Model, rates: dict[int, str]) -> Model:
    counters = {_counter(model, number): rate for number, rate in rates.items()}
    return dataclasses.replace(
        model,
        drift={**model.drift, **counters},
        initial={**model.initial, **dict.fromkeys(counters, 0.0)},
        bounds={**model.bounds, **dict.fromkeys(counters, (None, None))},
        auxiliary=[*model.auxiliary, *counters],
    )


@dataclasses.dataclass(kw_only=True)
class _Series:
    """Turns blocks of saved states into the reports of one series."""

    number: int
    formula: str
    names: list[str]  # of the blocks
    cases: list[Case]
    seeds: np.ndarray
    times: np.ndarray
    start: np.ndarray | None  # where each period starts among `times`; None for a level
    end: np.ndarray
    is_within: np.ndarray
    laws: Sequence[AbstractLaw]

    def report(self, *blocks: np.ndarray, block_info: Any = None) -> np.ndarray:
        """Give each path noise of its own, which its scenarios share."""
        model, sets, seeds, _ = (range(*ends) for ends in block_info[0]["array-location"])
        expected = self._expected(self.cases[model[0]].take(sets), blocks)
        reported = np.full(expected.shape, np.nan)
        for (i, draw), (j, seed) in itertools.product(
            enumerate(sets), enumerate(self.seeds[seeds])
        ):
            rng = np.random.default_rng([_STREAM, self.number, draw, int(seed)])
            exists = self.is_within & np.isfinite(expected[i, j])
            reported[i, j, exists] = self.laws[draw].sample(expected[i, j, exists], rng)
        return reported[None]

    def _expected(self, case: Case, blocks: Sequence[np.ndarray]) -> np.ndarray:
        scope: dict[str, Any] = {k: column[:, None, None] for k, column in case.values.items()}
        scope |= {name: block[0] for name, block in zip(self.names, blocks, strict=True)}
        (body,) = resolve_formulas(case.model, [self.formula])
        level = np.broadcast_to(evaluate(body, scope | {TIME: self.times}), blocks[0].shape[1:])
        if self.start is None:
            return level[..., self.end]
        return level[..., self.end] - level[..., self.start]
