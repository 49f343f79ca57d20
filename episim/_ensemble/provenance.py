"""How a result was made: written into its attributes and coordinates, and read back."""

import functools
import importlib.metadata
import json
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from episim._ensemble.sweep import INITIAL, Sweep
from episim._errors import EpisimError
from episim._model.files import describe
from episim._model.model import Model, from_description
from episim._version import __version__

FORMAT_VERSION = 1
VERSION_KEY, MODELS_KEY, SWEPT_KEY = "episim_format_version", "episim_models", "episim_swept"

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


@functools.cache
def _versions() -> str:
    libraries = (
        f"{n} {importlib.metadata.version(n)}" for n in ("numpy", "numba", "xarray", "dask")
    )
    return f"episim {__version__} ({', '.join(libraries)})"


def attributes(sweep: Sweep, title: str) -> dict[str, Any]:
    """Return the attributes that every result carries. There is no date, so reruns are equal."""
    citations = dict.fromkeys(model.citation for model in sweep.models if model.citation)
    return {
        "Conventions": "CF-1.11",
        "title": f"{title} of {', '.join(model.name for model in sweep.models)}",
        "source": _versions(),
        "history": f"Created by episim {__version__}",
        **({"references": "\n".join(citations)} if citations else {}),
        **({"example": sweep.example} if sweep.example else {}),
        "episim_version": __version__,
        VERSION_KEY: FORMAT_VERSION,
        MODELS_KEY: json.dumps([describe(model) for model in sweep.models]),
        SWEPT_KEY: json.dumps(list(sweep.swept)),
    }


def meaning(sweep: Sweep, name: str) -> str:
    """Return what the models that describe a name say about it, if they agree."""
    said = {model.descriptions[name] for model in sweep.models if name in model.descriptions}
    return said.pop() if len(said) == 1 else name


def coordinate(dims: Any, values: Any, long_name: str, **attrs: str) -> xr.Variable:
    """Make a coordinate. CF allows it no fill value."""
    return xr.Variable(dims, values, {"long_name": long_name, **attrs}, {"_FillValue": None})


def coordinates(sweep: Sweep) -> dict[str, xr.Variable]:
    """Return `model`, `parameter` and the swept values."""
    coords = {
        "model": coordinate("model", [model.name for model in sweep.models], "model"),
        "parameter": coordinate("parameter", np.arange(sweep.size), "parameter set"),
    }
    for name, column in sweep.swept.items():
        is_start = name.startswith(INITIAL)
        described = (
            f"initial value of {name.removeprefix(INITIAL)}" if is_start else meaning(sweep, name)
        )
        coords[name] = coordinate("parameter", column, described)
    return coords


def time_unit(models: tuple[Model, ...]) -> str | None:
    """Return the unit of time, if the models share one."""
    units = {model.time_unit for model in models}
    return units.pop() if len(units) == 1 else None


def check_format(result: xr.Dataset | xr.DataArray) -> None:
    """Refuse what a later release wrote in a format that this one does not know."""
    version = result.attrs.get(VERSION_KEY, FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise EpisimError(
            f"This result has format version {version}, and episim {__version__} reads up to "
            f"version {FORMAT_VERSION}. Upgrade episim."
        )


@functools.lru_cache(maxsize=16)
def _parse_models(text: str) -> dict[str, Model]:
    try:
        models = [from_description(description) for description in json.loads(text)]
    except (json.JSONDecodeError, TypeError, RecursionError):
        raise EpisimError(f"The attribute {MODELS_KEY} is damaged. Restore the file.") from None
    return {model.name: model for model in models}


def read_models(result: xr.Dataset | xr.DataArray) -> tuple[Model, ...]:
    """Return the models that a result, or a selection from it, still holds."""
    check_format(result)
    if MODELS_KEY not in result.attrs:
        raise EpisimError(
            f"This Dataset lacks the attribute {MODELS_KEY}, so its equations are unknown. Use a "
            "result of episim, and keep its attributes (keep_attrs=True)."
        )
    stored = _parse_models(result.attrs[MODELS_KEY])
    if "model" not in result.coords and len(stored) > 1:
        raise EpisimError("The `model` coordinate was dropped. Select without drop=True.")
    names = np.atleast_1d(result["model"].values).tolist() if "model" in result.coords else stored
    for name in set(names) - stored.keys():
        raise EpisimError(
            f"The attributes do not describe the model {name!r}. Simulate several models in one "
            "call; joining separate runs keeps the attributes of the first only."
        )
    return tuple(stored[name] for name in names)


def _is_joined(result: xr.Dataset) -> bool:
    """Tell runs joined along `parameter`, whose attributes describe only the first."""
    return "parameter" in result.indexes and not result.indexes["parameter"].is_unique


def has_sweep(result: xr.Dataset) -> bool:
    """Tell whether a result still says which models and values it holds."""
    names = json.loads(result.attrs.get(SWEPT_KEY, "[]"))
    if (
        MODELS_KEY not in result.attrs
        or not set(names) <= result.coords.keys()
        or _is_joined(result)
    ):
        return False
    return "model" in result.coords or len(_parse_models(result.attrs[MODELS_KEY])) == 1


def read_sweep(result: xr.Dataset) -> tuple[Sweep, Callable[[xr.Dataset], xr.Dataset]]:
    """Return the sweep behind a result, and a function that lays out results of it likewise.

    `result` may have been selected from, or made a grid. The function takes a Dataset along
    (model, parameter) and gives it the same dimensions and coordinates.
    """
    models, names = read_models(result), json.loads(result.attrs.get(SWEPT_KEY, "[]"))
    for name in (name for name in names if name not in result.coords):
        raise EpisimError(f"The coordinate {name!r} was dropped. Select without drop=True.")
    if _is_joined(result):
        raise EpisimError(
            "Labels along `parameter` repeat, as after joining separate runs, and the attributes "
            "describe the first only. Simulate the sets in one sweep."
        )
    shape = {dim: result.sizes[dim] for name in names for dim in result[name].dims}
    shape = shape or ({"parameter": 1} if "parameter" in result.dims else {})
    swept = {name: result[name].variable.set_dims(shape).values.ravel() for name in names}
    sweep = Sweep(models, swept, result.attrs.get("example"))

    def lay_out(flat: xr.Dataset) -> xr.Dataset:
        laid = flat.drop_vars(["model", "parameter", *names])
        if list(shape) != ["parameter"]:
            sets = np.arange(sweep.size).reshape(tuple(shape.values()))
            laid = laid.isel(parameter=xr.Variable(list(shape), sets))
        laid = laid if "model" in result.dims else laid.isel(model=0)
        kept = {"model", *shape}
        coords = {k: c.variable for k, c in result.coords.items() if set(c.dims) <= kept}
        return laid.assign_coords(
            {k: c for k, c in coords.items() if k in kept or k not in laid.dims}
        )

    return sweep, lay_out
