"""The full stochastic model, run from a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from episim._engine.schemes import get_scheme
from episim._ensemble import timeline
from episim._ensemble.simulate import simulate_sweep
from episim._ensemble.sweep import INITIAL, Sweep
from episim._errors import EpisimError, warn
from episim._fitting import record
from episim._fitting.clock import Moment
from episim._fitting.scenarios import FITTED, Scenarios, scenario_models
from episim._fitting.uncertainty import draw_estimates
from episim._model import fields
from episim._model.model import Model

MAX_DRAWS = 10_000


def forecast(
    fit: xr.Dataset,
    t_end: Moment,
    seeds: Any,
    draws: int,
    scenarios: Scenarios | None,
    save_every: float | None,
    dt: float | None,
    scheme: str | None,
    chunks: Mapping[str, int] | None,
) -> xr.Dataset:
    """Simulate from the record of a fit. `Fit.forecast` describes the arguments."""
    calendar, model = record.read_calendar(fit), record.read_model(fit)
    horizon = calendar.read(t_end, "t_end")
    if horizon <= model.t_start:
        raise EpisimError(
            f"t_end is {t_end}, and a forecast starts with the initial state, at t = "
            f"{model.t_start:g} ({calendar.show_time(model.t_start)}). Give a later time."
        )
    is_like_a_year = calendar.origin != 0 and 0 < horizon - calendar.origin < 500
    if calendar.kind == "year" and horizon == t_end and is_like_a_year:
        warn(f"t_end = {horizon:g} is a length of time. For the year, write '{horizon:g}'.")
    times = timeline.requested_times(model.t_start, horizon, save_every, None)
    method, draws = get_scheme(scheme), fields.whole(draws, "draws", 0, MAX_DRAWS)
    models: tuple[Model, ...] = (model,)
    if scenarios is not None:
        models = scenario_models(model, scenarios, calendar, horizon)

    values = fit["estimate"].values[None]
    if draws:
        drawn = draw_estimates(record.read_problem(fit), values[0], draws)
        values = np.vstack([values, drawn])
    swept = {}
    for name, column in zip(fit["name"].values.tolist(), values.T, strict=True):
        swept[INITIAL + name if name in model.states else name] = column
        if any(name + FITTED in changed.params for changed in models):
            swept[name + FITTED] = column
    ds = simulate_sweep(Sweep(models, swept), seeds, horizon, times, dt, method, chunks)
    return ds.assign_coords(calendar.coordinates(ds["time"].values))
