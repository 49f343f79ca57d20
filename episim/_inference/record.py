"""A fit as a plain Dataset, which holds all that is needed to take it up again."""

import dataclasses
import json
from typing import Any

import numpy as np
import xarray as xr

from episim._ensemble import provenance, runs
from episim._ensemble.sweep import Sweep
from episim._errors import EpisimError
from episim._inference.curves import Curves
from episim._inference.search import Problem, Space
from episim._inference.uncertainty import Uncertainty
from episim._inference.unknowns import with_estimates
from episim._model.model import Model
from episim._observation.losses import AbstractLoss, get_loss
from episim._observation.observations import Observations
from episim._observation.periods import Calendar
from episim._version import __version__

FORMAT_VERSION = 2
VERSION_KEY, CALENDAR_KEY = "episim_fit_format_version", "episim_calendar"

_ATTRIBUTES: dict[str, Any] = {
    VERSION_KEY: int | np.integer,
    **dict.fromkeys([CALENDAR_KEY, provenance.MODELS_KEY, "title", "loss", "warnings"], str),
    **dict.fromkeys(["level", "dt"], float | np.floating),
}
_VALUES = ("series", "time")
_VARIABLES: dict[str, tuple[Any, str]] = {
    "estimate": ("name", "estimate"),
    "stderr": ("name", "standard error"),
    "ci_low": ("name", "lower end of the confidence interval"),
    "ci_high": ("name", "upper end of the confidence interval"),
    "note": ("name", "why the estimate needs care"),
    "bound_low": ("name", "lower bound of the search"),
    "bound_high": ("name", "upper bound of the search"),
    "log_offset": ("name", "offset of the logarithmic scale of the search"),
    "minima": (("minimum", "name"), "the estimate, then other minima that fit nearly as well"),
    "observed": (_VALUES, "observed value"),
    "fitted": (_VALUES, "value expected by the fitted skeleton"),
    "residual": (_VALUES, "residual: the difference, or for counts the deviance residual"),
    "period_start": (_VALUES, "time at which the reporting period starts"),
    "period_end": (_VALUES, "time at which the reporting period ends"),
    "expression": ("series", "what the series measures"),
    "dispersion": ("series", "k of the negative binomial variance m + m^2/k"),
}


def write_record(
    uncertainty: Uncertainty,
    calendar: Calendar,
    level: float,
    notes: list[str],
    warnings: list[str],
) -> xr.Dataset:
    """Label the outcome of a fit."""
    problem = uncertainty.problem
    curves, loss, space = problem.curves, problem.loss, problem.space
    observations, estimates = curves.observations, space.values(uncertainty.best.point)
    model = with_estimates(curves.model, dict(zip(curves.names, estimates, strict=True)))

    def with_gaps(flat: np.ndarray) -> np.ndarray:
        table = np.full(observations.values.shape, np.nan)
        table[observations.present] = flat
        return table

    arrays = {
        "estimate": estimates,
        "stderr": uncertainty.stderr,
        "ci_low": uncertainty.low,
        "ci_high": uncertainty.high,
        "note": notes,
        "bound_low": space.low,
        "bound_high": space.high,
        "log_offset": space.offset,
        "minima": space.values(uncertainty.plausible_minima()),
        "observed": observations.values,
        "fitted": with_gaps(uncertainty.expected),
        "residual": with_gaps(loss.residuals(uncertainty.expected)),
        "period_start": observations.start,
        "period_end": observations.end,
        "expression": list(observations.formulas),
        "dispersion": [loss.dispersion.get(name, np.nan) for name in observations.names],
    }
    units: dict[str, str] = {"units": model.time_unit} if model.time_unit else {}
    coords = {
        "name": provenance.coordinate("name", list(curves.names), "estimated name"),
        "series": provenance.coordinate("series", list(observations.names), "observed series"),
        "time": provenance.coordinate("time", observations.time, "time", **units),
        **calendar.coordinates(observations.time),
    }
    attrs = provenance.attributes(Sweep((model,), {}), "Fit") | {
        provenance.VERSION_KEY: 1,  # a fit keeps its model in the attributes alone
        VERSION_KEY: FORMAT_VERSION,
        CALENDAR_KEY: json.dumps(dataclasses.asdict(calendar)),
        "loss": loss.name,
        "loss_value": uncertainty.best.cost,
        "level": level,
        "dt": curves.dt,
        "warnings": "\n".join(warnings),
    }
    variables = {
        k: (dims, arrays[k], {"long_name": text}) for k, (dims, text) in _VARIABLES.items()
    }
    return xr.Dataset(variables, coords, attrs)


def checked_record(record: xr.Dataset, source: str) -> xr.Dataset:
    """Return a fit in the present format. Refuse what is not a whole fit in a known one."""
    version = record.attrs.get(VERSION_KEY)
    if version is None:
        raise EpisimError(f"{source} is not a whole fit. Give one that Fit.to_netcdf wrote.")
    if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
        raise EpisimError(
            f"{source} is a fit in format version {version}, and episim {__version__} reads up to "
            f"version {FORMAT_VERSION}. Upgrade episim."
        )
    if np.array_equal(version, 1) and {"estimate", "knee"} <= record.keys():
        record = _from_format_1(record)
    if part := _damaged_part(record):
        raise EpisimError(
            f"{source} is not a whole fit: its {part} is missing or damaged. Restore it from a "
            "copy, or fit again."
        )
    return record


def _from_format_1(record: xr.Dataset) -> xr.Dataset:
    """Format 1 kept the best minimum only, and had another name for `log_offset`."""
    record = record.rename(knee="log_offset")
    dims, text = _VARIABLES["minima"]
    record = record.assign(minima=(dims, record["estimate"].values[None], {"long_name": text}))
    return record.assign_attrs({VERSION_KEY: FORMAT_VERSION})


def _damaged_part(record: xr.Dataset) -> str | None:
    if missing := [name for name in _VARIABLES if name not in record]:
        return f"variable {missing[0]}"
    if wrong := [k for k, kind in _ATTRIBUTES.items() if not isinstance(record.attrs.get(k), kind)]:
        return f"attribute {wrong[0]}"
    try:
        read_calendar(record)
    except (TypeError, ValueError):
        return f"attribute {CALENDAR_KEY}"
    try:
        runs.read_models(record)
    except provenance.DamagedError as error:
        return "".join(error.args)
    return None


def read_calendar(record: xr.Dataset) -> Calendar:
    """Return the map between the data's time and the model's."""
    return Calendar(**json.loads(record.attrs[CALENDAR_KEY]))


def read_model(record: xr.Dataset) -> Model:
    """Return the model, with the estimates as its defaults."""
    return runs.read_models(record)[0]


def read_loss(record: xr.Dataset) -> tuple[AbstractLoss, np.ndarray]:
    """Return the loss, and the fitted value of each of its observations."""
    observations = read_observations(record)
    loss = get_loss(record.attrs["loss"])(observations)
    loss.dispersion = record["dispersion"].to_series().dropna().to_dict()
    return loss, record["fitted"].values[observations.present]


def read_observations(record: xr.Dataset) -> Observations:
    """Return the data, in the model's time."""
    series = tuple(record["series"].values.tolist())
    arrays = (record[name].values for name in ("observed", "period_start", "period_end", "time"))
    return Observations(series, tuple(record["expression"].values.tolist()), *arrays)


def read_problem(record: xr.Dataset) -> Problem:
    """Rebuild the problem that a fit solved."""
    curves = Curves(read_model(record), read_observations(record), record["name"].values.tolist())
    curves.dt = float(record.attrs["dt"])
    space = Space(*(record[name].values for name in ("bound_low", "bound_high", "log_offset")))
    return Problem(curves, read_loss(record)[0], space)
