"""The runs behind a result, read from its record after any selection or join.

A run is one model with its fixed values. A cell is one ensemble of paths: a position along all
dimensions but `seed` and `time`. Each cell has its own run and its own swept values.
"""

import functools
import json
import math
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from episim._ensemble import provenance
from episim._ensemble.provenance import MODELS_KEY, RUN, SETUP, STEP, SWEPT_KEY, DamagedError
from episim._ensemble.sweep import INITIAL, Case, Sweep
from episim._errors import EpisimError, warn
from episim._model.model import Model, from_description

WITHIN = ("seed", "time")  # the dimensions inside a cell
_ABSENT = {"f": np.nan, "b": False, "U": "", "i": 0}
_APART = "Diagnose each run before joining"


class LostRecordError(EpisimError):
    """Runs were joined, and the record does not describe them all."""


class Run(NamedTuple):
    """One model with its fixed values, and the names whose values vary."""

    model: Model
    swept: tuple[str, ...]


class Step(NamedTuple):
    """How paths were integrated."""

    scheme: str
    dt: float


def loaded(result: xr.Dataset, name: Hashable) -> xr.Variable:
    """Return a coordinate, read in this process if it is still in its file."""
    variable = result.variables[name]
    return variable if variable.chunks is None else variable.compute(scheduler="synchronous")


def over_cells(
    variable: xr.Variable, dims: Sequence[str] = WITHIN
) -> tuple[xr.Variable, list[Any], str | None]:
    """Number the distinct values of a coordinate, and reduce it over `dims`.

    Return each cell's number (−1 in a gap), the values, and a dimension along which the values
    differ within a cell, if there is one.
    """
    values = variable.values
    # A broadcast array need not be read along the axes where it repeats.
    once = values[(..., *(slice(None) if stride else slice(1) for stride in values.strides))]
    flat = once.ravel()
    # Text is slow to hash, and mostly equals its neighbour.
    changes = np.append(True, flat[1:] != flat[:-1])[: flat.size]
    numbers, distinct = pd.factorize(flat[changes])
    if b"" in distinct.tolist():  # how a file stores a gap in text
        numbers[numbers == distinct.tolist().index(b"")] = -1
    numbers = numbers[changes.cumsum() - 1]
    codes, mixed = xr.Variable(variable.dims, numbers.reshape(once.shape)), None
    for dim in (dim for dim in dims if dim in variable.dims):
        highest = xr.Variable(
            [d for d in codes.dims if d != dim],
            codes.values.max(axis=codes.get_axis_num(dim), initial=-1),
        )
        if ((codes != highest) & (codes >= 0)).any():
            mixed = dim
        codes = highest
    shape = [variable.sizes[dim] for dim in codes.dims]
    return xr.Variable(codes.dims, np.broadcast_to(codes.values, shape)), distinct.tolist(), mixed


def _shared(result: xr.Dataset, name: str) -> tuple[xr.Variable, list[Any]]:
    """Number the values of a coordinate that all paths of a cell must share."""
    codes, distinct, mixed = over_cells(loaded(result, name))
    if mixed:
        what = "steps or schemes" if name == STEP else "models or values"
        raise EpisimError(
            f"Runs with different {what} were joined along `{mixed}`, so they are not one "
            f"ensemble. Join them along a new dimension, as in xr.concat(runs, 'run'), or select "
            f"the {mixed}s of one."
        )
    return codes, distinct


def coordinates_along(result: xr.Dataset, dims: Collection[Hashable]) -> dict[Any, xr.Variable]:
    """Return the coordinates that lie along `dims`, with the record reduced to those."""
    coords = {}
    for name in result.coords:
        variable = result.variables[name]
        others = [str(dim) for dim in variable.dims if dim not in dims]
        if not others:
            coords[name] = loaded(result, name) if name in provenance.RECORD else variable
        elif name in (RUN, SETUP, STEP):
            codes, values, mixed = over_cells(loaded(result, name), others)
            data = np.array([*values, np.nan if name == RUN else b""])[codes.values, ...]
            if not mixed:
                encoding = {} if name == RUN else provenance.text_encoding(str(name))
                coords[name] = xr.Variable(codes.dims, data, variable.attrs, encoding)
    return coords


def check_ensembles(result: xr.Dataset) -> None:
    """Refuse to pool paths of different models or values, or pieces of different paths."""
    for name in (SETUP if _goes_by_text(result) else RUN, *swept_names(result)):
        if name in result.coords and set(result.variables[name].dims).intersection(WITHIN):
            _shared(result, name)
    if STEP in result.coords and over_cells(loaded(result, STEP), ["time"])[2]:
        _shared(result, STEP)


def _json(text: Any, part: str, kind: type, item: type | None = None) -> Any:
    try:
        content = json.loads(text)
    except (TypeError, ValueError, RecursionError):
        raise DamagedError(part) from None
    if not isinstance(content, kind) or (item and not all(isinstance(x, item) for x in content)):  # type: ignore[attr-defined]
        raise DamagedError(part)
    return content


@functools.lru_cache(maxsize=256)
def _parse_setup(text: bytes) -> dict[str, Any]:
    setup = _json(text, f"coordinate {SETUP}", dict)
    kinds = {"run": int, "swept": list, "catalogue": str | None, "without": list, "model": dict}
    if not all(isinstance(setup.get(key, ...), kind) for key, kind in kinds.items()):  # type: ignore[arg-type]
        raise DamagedError(f"coordinate {SETUP}")
    return setup


def _setups(result: xr.Dataset) -> dict[float, bytes]:
    """Return the texts in the coordinate SETUP, by the key of their run."""
    texts = over_cells(loaded(result, SETUP), ())[1] if SETUP in result.coords else []
    return {float(_parse_setup(text)["run"]): text for text in texts if text}


def _text_attribute(result: xr.Dataset, key: str) -> str:
    text = result.attrs.get(key, "[]")
    if not isinstance(text, str):
        raise DamagedError(f"attribute {key}")
    return text


@functools.lru_cache(maxsize=16)
def _parse_attributes(models: str, swept: str) -> dict[float, Run]:
    names = tuple(_json(swept, f"attribute {SWEPT_KEY}", list, str))
    runs = {}
    for description in _json(models, f"attribute {MODELS_KEY}", list, dict):
        try:
            model = from_description(description)
        except (EpisimError, TypeError, RecursionError) as error:
            raise DamagedError(f"attribute {MODELS_KEY}", f" ({error})") from None
        runs[provenance.run_key(description, names)] = Run(model, names)
    return runs


def attribute_runs(result: xr.Dataset) -> dict[float, Run]:
    """Return the runs that the attributes describe, by key. After a join, they are the first."""
    return _parse_attributes(*(_text_attribute(result, key) for key in (MODELS_KEY, SWEPT_KEY)))


def _coordinate_of(result: xr.Dataset, name: str, swept: Sequence[str]) -> str:
    renamed = provenance.RENAMED + name
    return renamed if renamed in result.coords and renamed not in swept else name


def swept_names(result: xr.Dataset) -> list[str]:
    """Return the coordinates that hold the swept values of any run."""
    lists = [_parse_setup(text)["swept"] for text in _setups(result).values()]
    lists.append(_json(_text_attribute(result, SWEPT_KEY), f"attribute {SWEPT_KEY}", list, str))
    names = dict.fromkeys(_coordinate_of(result, k, swept) for swept in lists for k in swept)
    return [name for name in names if name in result.coords]


@functools.lru_cache(maxsize=256)
def _restore(text: bytes, models: str, values: tuple[tuple[str, float], ...]) -> Run | None:
    setup = _parse_setup(text)
    description = provenance.restore(setup, json.loads(models))
    if description is None:
        return None
    model = from_description(provenance.with_values(description, dict(values)))
    return Run(model, tuple(setup["swept"]))


def _joined_run(result: xr.Dataset, text: bytes | None, cells: xr.Variable) -> Run:
    """Rebuild a run that the attributes do not describe. A swept name holds its first value."""
    if text is None:
        raise LostRecordError(
            f"These paths come from a joined run whose coordinate {SETUP} was left behind. Join "
            "with coords='all', and keep the dimensions `model` and `seed`."
        )
    swept, values = _parse_setup(text)["swept"], []
    for name in swept:
        if (label := _coordinate_of(result, name, swept)) in result.coords:
            column = loaded(result, label).where(cells).values
            values += [(name, float(value)) for value in column[~np.isnan(column)][:1]]
    run = _restore(text, _text_attribute(result, MODELS_KEY), tuple(values))
    if run is None:
        raise LostRecordError(
            f"The record of {_parse_setup(text)['model'].get('name')} cannot be completed: a "
            f"table in it is too long to follow a join, or {SETUP} is damaged. {_APART}."
        )
    return run


def _goes_by_text(result: xr.Dataset) -> bool:
    """Tell whether SETUP, and not RUN, says which run each cell holds.

    A join can leave either as it was in the first run: the text of a large sweep does not lie
    along `parameter`, and the key never lies along `seed`.
    """
    if RUN not in result.coords or SETUP not in result.coords:
        return SETUP in result.coords
    if not set(result.variables[RUN].dims) <= set(result.variables[SETUP].dims):
        return False
    keys = over_cells(loaded(result, RUN), ())[1]
    return set(keys) <= {*_setups(result), *attribute_runs(result)}


def _from_coordinates(result: xr.Dataset) -> tuple[xr.Variable, list[Run]]:
    first, setups = attribute_runs(result), _setups(result)
    if _goes_by_text(result):
        codes, texts = _shared(result, SETUP)
        keys = [float(_parse_setup(text)["run"]) if text else math.nan for text in texts]
    else:
        codes, keys = _shared(result, RUN)
    used = np.flatnonzero(np.bincount(codes.values.ravel() + 1)[1:])
    runs = [
        first.get(keys[k]) or _joined_run(result, setups.get(keys[k]), codes == k) for k in used
    ]
    return codes.copy(data=np.where(codes < 0, -1, np.searchsorted(used, codes.values))), runs


def _from_attributes(result: xr.Dataset) -> tuple[xr.Variable, list[Run]]:
    if MODELS_KEY not in result.attrs:
        raise EpisimError(
            f"This Dataset lacks the attribute {MODELS_KEY}, so its equations are unknown. Use a "
            "result of episim, and keep its attributes (keep_attrs=True)."
        )
    stored = {run.model.name: run for run in attribute_runs(result).values()}
    if not stored:
        raise DamagedError(f"attribute {MODELS_KEY}")
    if "model" not in result.coords:
        if len(stored) > 1:
            raise EpisimError("The `model` coordinate was dropped. Select without drop=True.")
        return xr.Variable((), 0), list(stored.values())
    codes, names = _shared(result, "model")
    if strangers := [name for name in names if name not in stored]:
        raise attributes_only(result, f"which do not describe the model {strangers[0]!r}")
    return codes, [stored[name] for name in names]


def attributes_only(result: xr.Dataset, sign: str) -> LostRecordError:
    origin = "is of format 1, with" if provenance.format_version(result) == 1 else "has"
    return LostRecordError(
        f"This result {origin} its record in the attributes alone, {sign}. A join keeps the "
        f"attributes of the first run only. {_APART}, or simulate them again."
    )


def has_record(result: xr.Dataset) -> bool:
    """Tell whether the record lies in coordinates, and not only in attributes."""
    return RUN in result.coords or SETUP in result.coords


def read_runs(result: xr.Dataset) -> tuple[xr.Variable, list[Run]]:
    """Return the number of each cell's run, which is −1 in the gap of a join, and the runs."""
    version = provenance.format_version(result)
    if version == 1 and provenance.VERSION_KEY in result.attrs and has_record(result):
        raise LostRecordError(
            f"A result of format 1 was joined with a newer one, whose record it took. {_APART}."
        )
    return _from_coordinates(result) if has_record(result) else _from_attributes(result)


def read_models(result: xr.Dataset) -> tuple[Model, ...]:
    """Return the model of each run that a result, or a selection from it, holds."""
    return tuple(run.model for run in read_runs(result)[1])


def example(result: xr.Dataset) -> str | None:
    """Return the stored setting that all runs started from, if the attributes tell."""
    first = attribute_runs(result).values()
    return result.attrs.get("example") if all(r in first for r in read_runs(result)[1]) else None


def models_by_name(result: xr.Dataset) -> dict[str, Model]:
    """Return the models by name, unless runs that differ share one."""
    models: dict[str, Model] = {}
    for model in read_models(result):
        if models.setdefault(model.name, model) is not model:
            raise EpisimError(
                f"This result joins runs of {model.name} with different values or equations. "
                "Select one of them with isel or sel."
            )
    _check_join(result, _cell_sizes(result, tuple(models.values())))
    return models


def read_steps(result: xr.Dataset) -> tuple[xr.Variable, list[Step]]:
    """Return the number of each cell's step, and the steps; none if this is no simulation."""
    if STEP in result.coords:
        (codes, texts), part = _shared(result, STEP), f"coordinate {STEP}"
        stored = [_json(text, part, dict) if text else None for text in texts]
    else:
        codes, part = xr.Variable((), 0), "attribute dt or scheme"
        stored = [result.attrs] if "dt" in result.attrs else []
    try:
        return codes, [Step(s["scheme"], float(s["dt"])) if s else Step("", 0) for s in stored]
    except (KeyError, TypeError, ValueError):
        raise DamagedError(part) from None


def _cell_sizes(result: xr.Dataset, models: Sequence[Model]) -> dict[Hashable, int]:
    """Return the dimensions of the cells. Those that a result adds, such as `bin`, are not."""
    states = [state for model in models for state in model.states if "time" in result.coords]
    names = [*states, "log_infected", "exponent", RUN, SETUP, STEP, *swept_names(result)]
    dims = [
        dim for name in names if name in result.variables for dim in result.variables[name].dims
    ]
    dims += [dim for dim in ("model", "parameter") if dim in result.dims]
    return {dim: result.sizes[dim] for dim in dims if dim not in WITHIN}


def _looks_joined(result: xr.Dataset, dim: Hashable) -> bool:
    """Tell from the labels alone whether a dimension holds more than one run's sweep."""
    swept = {name: loaded(result, name) for name in swept_names(result)}
    if dim in result.indexes and not result.indexes[dim].is_unique:
        return True
    if dim == "model" or dim in swept:
        return any(dim in column.dims for name, column in swept.items() if name != dim)
    sets = pd.DataFrame({k: column.values for k, column in swept.items() if column.dims == (dim,)})
    return dim != "parameter" or sets.empty or bool(sets.duplicated().any())


def _check_join(result: xr.Dataset, sizes: Mapping[Hashable, int]) -> None:
    """Refuse cells that the record does not tell apart, since they may come from other runs."""
    dims = [dim for dim, size in sizes.items() if size > 1]
    if has_record(result):
        names = [
            name for name in (*provenance.RECORD, *swept_names(result)) if name in result.coords
        ]
        followed = {dim for name in names for dim in result.variables[name].dims}
        if joined := [dim for dim in dims if dim not in followed]:
            raise LostRecordError(
                f"The record does not vary along `{joined[0]}`, so it may describe only the "
                "first of the runs that were joined there. Join them with coords='all'."
            )
    elif joined := [dim for dim in dims if _looks_joined(result, dim)]:
        raise attributes_only(result, f"and runs seem to be joined along `{joined[0]}`")
    elif provenance.format_version(result) > 1:
        warn(
            f"The coordinates {RUN} and {SETUP} were dropped, so the attributes are used. If runs "
            "were joined or combined, those describe the first only. Select without drop=True."
        )


def _unflatten(array: Any, shape: Sequence[int]) -> Any:
    """Split the first axis. dask's own reshape would merge chunks to the length of a row."""
    if isinstance(array, np.ndarray):
        return array.reshape((*shape, *array.shape[1:]))
    if len(shape) < 2:
        return array if shape else array[0]
    length = len(array) // shape[0]
    rows = (array[k * length : (k + 1) * length] for k in range(shape[0]))
    return np.stack([_unflatten(row, shape[1:]) for row in rows])


def absent_like(array: Any, count: int) -> Any:
    """Return `count` rows of NaN, False, 0 or empty text, for sets that lack a result."""
    return np.full_like(array, _ABSENT[array.dtype.kind], shape=(count, *array.shape[1:]))


class Cells:
    """All cells of a result, grouped by run and, with `by_step`, also by step."""

    def __init__(self, result: xr.Dataset, *, by_step: bool = False) -> None:
        codes, runs = read_runs(result)
        self.sizes = _cell_sizes(result, [run.model for run in runs])
        if not runs or not all(self.sizes.values()):
            raise EpisimError("This selection is empty. Select something.")
        if dropped := [
            name
            for run in runs
            for name in run.swept
            if _coordinate_of(result, name, run.swept) not in result.coords
        ]:
            raise EpisimError(
                f"The coordinate {dropped[0]!r} was dropped. Select without drop=True."
            )
        _check_join(result, self.sizes)
        self._result, self._runs = result, runs
        step_codes, self._steps = read_steps(result) if by_step else (xr.Variable((), 0), [])
        if by_step and not self._steps:
            raise EpisimError("This is not a simulation, since it has no step. Use the original.")
        self._codes, self._step_codes = self._flat(codes), self._flat(step_codes)

    def _flat(self, variable: xr.Variable) -> np.ndarray:
        return variable.set_dims(self.sizes).values.ravel()

    def _column(self, name: str, run: Run) -> np.ndarray:
        label = _coordinate_of(self._result, name, run.swept)
        variable = loaded(self._result, label)
        if variable.dtype.kind not in "iuf":
            raise EpisimError(f"The coordinate {label!r} no longer holds numbers. Restore it.")
        if set(variable.dims).intersection(WITHIN):
            codes, values = _shared(self._result, label)
            variable = codes.copy(data=np.array([*values, np.nan])[codes.values])
        return self._flat(variable).astype(float)

    def groups(self) -> Iterator[tuple[Sweep, Any, np.ndarray]]:
        """Yield each group's sweep, its `Step` if that was asked for, and its cells in order."""
        for k, run in enumerate(self._runs):
            columns = {name: self._column(name, run) for name in run.swept}
            for j in np.unique(self._step_codes[self._codes == k]):
                cells = np.flatnonzero((self._codes == k) & (self._step_codes == j))
                swept = {name: column[cells] for name, column in columns.items()}
                lacking = [name for name, column in swept.items() if np.isnan(column).any()]
                if lacking or j < 0:
                    raise LostRecordError(
                        f"The coordinate {[*lacking, STEP][0]!r} lacks values of a joined run. "
                        "Join with coords='all'."
                    )
                yield Sweep((run.model,), swept), self._steps[j] if self._steps else None, cells

    def map_sweeps(
        self, function: Callable[[Sweep, Any], Mapping[str, Any]], dims: Sequence[str] = ()
    ) -> dict[str, xr.DataArray]:
        """Call function(sweep, step) on each group, and lay out its arrays like the cells.

        The arrays lie along the sweep's sets, and then along `dims`.
        """
        parts: list[Mapping[str, Any]] = []
        sizes: list[int] = []
        order = np.full(len(self._codes), -1)
        for sweep, step, cells in self.groups():
            # Without swept names there is one set, however many cells hold it.
            order[cells] = sum(sizes) + np.arange(len(cells)) % sweep.size
            parts.append(function(sweep, step))
            sizes.append(sweep.size)
        if (order < 0).any():
            order[order < 0] = sum(sizes)
            parts.append({})
            sizes.append(1)
        found = {}
        for name in dict.fromkeys(name for part in parts for name in part):
            like = next(part[name] for part in parts if name in part)
            flat = np.concatenate(
                [
                    part[name] if name in part else absent_like(like, size)
                    for part, size in zip(parts, sizes, strict=True)
                ]
            )
            if not np.array_equal(order, np.arange(len(flat))):
                flat = flat[order]
            array = _unflatten(flat, list(self.sizes.values()))
            found[name] = xr.DataArray(array, dims=[*self.sizes, *dims[: like.ndim - 1]])
        return found

    def map(self, function: Callable[[Case], Mapping[str, Any]]) -> dict[str, xr.DataArray]:
        """Call function(case) on each run, and lay out its arrays like the cells."""
        return self.map_sweeps(
            lambda sweep, _: function(sweep.cases(checked=False, need_initial=False)[0])
        )


def varied_values(result: xr.Dataset) -> dict[str, xr.Variable]:
    """Return each cell's swept values, and the fixed ones that differ between runs of a model."""
    runs = read_runs(result)[1]
    if len({run.model.name for run in runs}) == len(runs) and len({r.swept for r in runs}) < 2:
        return {name: loaded(result, name) for name in swept_names(result)}
    seen: dict[tuple[str, str], set[float]] = {}
    for model, _ in runs:
        for name, value in [*model.params.items(), *model.initial.items()]:
            if isinstance(value, float):
                label = INITIAL + name if name in model.states else name
                seen.setdefault((model.name, label), set()).add(value)
    names = [name for run in runs for name in run.swept]
    names += [name for (_, name), values in seen.items() if len(values) > 1]

    def values(case: Case) -> dict[str, np.ndarray]:
        own = {INITIAL + k if k in case.model.states else k: v for k, v in case.values.items()}
        return {name: own[name] for name in names if name in own}

    return {name: array.variable for name, array in Cells(result).map(values).items()}


def cells_if_known(result: xr.Dataset, *, by_step: bool = False) -> Cells | None:
    """Return the cells for theory that a result can do without. Say so if a join lost it."""
    try:
        return Cells(result, by_step=by_step)
    except LostRecordError as error:
        warn(f"Theory is left out. {error}")
    except DamagedError:
        raise
    except EpisimError:
        pass
    return None
