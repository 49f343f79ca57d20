"""Equilibria of the noise-free equations."""

import numpy as np
import xarray as xr

from episim._engine.probing import has_disease_free_state
from episim._ensemble.sweep import Case, Models, Values, make_sweep
from episim._errors import EpisimError
from episim._model.expression import REGIME, TIME
from episim._theory.disease_free import DiseaseFree
from episim._theory.field import Field, leading_eigenvalue
from episim._theory.results import gather

_STARTS, _ITERATIONS = 48, 60
_MEANINGS = {
    "growth_rate": "largest real part of the eigenvalues, with conserved totals held",
    "stable": "whether the equilibrium is locally asymptotically stable",
    "disease_free": "whether every infected state is zero",
}


def _newton(field: Field, x: np.ndarray, pull: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Solve drift = 0 with the conserved totals of `start`; NaN where no isolated root is met."""
    for _ in range(_ITERATIONS):
        residual = field(x) - (pull @ (x - start)[..., None])[..., 0]
        slope = np.nan_to_num(field.slope(x) - pull, posinf=0, neginf=0)
        regular = np.linalg.slogdet(slope).sign != 0
        slope[~regular] = np.eye(x.shape[-1])
        change = -np.linalg.solve(slope, np.nan_to_num(residual)[..., None])[..., 0]
        size = np.abs(x).max(axis=-1, keepdims=True)
        found = regular & (np.abs(change) <= 1e-11 * size + 1e-60).all(axis=-1)
        found &= np.isfinite(residual).all(axis=-1)
        # A step may go most of the way to a bound, so that roots on it are still approached.
        x = np.clip(x + change, x - 0.9 * (x - field.lower), x + 0.9 * (field.upper - x))
        x = np.clip(x, -1e60, 1e60)
        if found.all():
            break
    found &= np.linalg.cond(slope) < 1e12
    return np.where(found[..., None], np.where(np.abs(x) < 1e-10 * size + 1e-50, 0, x), np.nan)


def _distinct(points: np.ndarray, scale: float, infected: list[int]) -> np.ndarray:
    kept: list[np.ndarray] = []
    for point in points[np.isfinite(points).all(axis=-1)]:
        if not any(np.abs(point - other).max() <= 1e-7 * scale for other in kept):
            kept.append(point)
    kept.sort(key=lambda point: (point[infected].sum(), *-point))
    return np.reshape(kept, (-1, points.shape[-1]))


def _find(case: Case) -> dict[str, np.ndarray]:
    """Return each variable of the result, along (set, equilibrium)."""
    equations, states = case.equations, case.model.states
    if any(body.uses([TIME, REGIME]) for body in equations.mean_drift):
        raise EpisimError(
            f"{equations.name} has seasons or regimes, so equilibria do not apply. Give the "
            "varying parameters single values in `params`, to see one season or regime."
        )
    field = Field(case, states, {})
    start = np.stack([case.values[state] for state in states], axis=-1)
    healthy = np.full(start.shape, np.nan)
    if equations.infected:
        at_rest = DiseaseFree(case, whole=True).state
        exists = has_disease_free_state(equations, case.values)
        healthy[exists] = np.stack([at_rest[state] for state in states], axis=-1)[exists]
    span = np.where(np.isfinite(field.upper), field.upper, 0)
    scale = np.abs(np.nan_to_num([start, healthy, span])).max(axis=(0, 2))
    scale = np.where(scale > 0, scale, 1)

    conserved = field.conserved(scale)
    if np.isnan(start).any() and conserved.any():
        raise EpisimError(f"{equations.name} conserves a total. Give `initial`, which sets it.")
    guesses = [
        field.scatter(scale * reach, _STARTS // 3, d) for reach, d in ((1, 1), (2, 4), (50, 3))
    ]
    rate = np.abs(np.nan_to_num(field.slope(guesses[0][0]))).max(axis=(-1, -2), keepdims=True)
    with np.errstate(all="ignore"):
        roots = _newton(field, np.concatenate(guesses), conserved * rate, np.nan_to_num(start))
    infected = [states.index(state) for state in equations.infected]
    candidates = np.concatenate([healthy[None], roots])
    found = [_distinct(candidates[:, k], scale[k], infected) for k in range(case.size)]

    points = np.full((max(map(len, found)), *start.shape), np.nan)
    for k, rows in enumerate(found):
        points[: len(rows), k] = rows
    # Directions that change a conserved total are neutral; pushing them far left hides them.
    growth = leading_eigenvalue(field.slope(points) - 1e3 * conserved * rate)
    growth = np.where(np.isfinite(points).all(axis=-1), growth, np.nan)
    table = {state: points[..., k].T for k, state in enumerate(states)}
    table["growth_rate"], table["stable"] = growth.T, (growth < -1e-11 * rate[:, 0, 0]).T
    table["disease_free"] = (points[..., infected] == 0).all(axis=-1).T & bool(infected)
    return table


def equilibria(
    model: Models, *, example: str | None = None, params: Values = None, initial: Values = None
) -> xr.Dataset:
    """Return the solutions of f(x) = 0 within the bounds, with their stability.

    The disease-free state comes first, then those that Newton's method finds from 48 starts, in
    order of prevalence. Conserved totals keep their initial values. Of a continuum of
    equilibria, only the disease-free state is listed.

    Parameters
    ----------
    model, example, params, initial
        As for `simulate`.

    Returns
    -------
    xarray.Dataset
        Each state, `stable`, `growth_rate` and `disease_free` along (model, parameter,
        equilibrium). Sets with fewer equilibria are filled with NaN.

    Examples
    --------
    >>> found = es.equilibria("sis_gray").squeeze()
    >>> found["I"].values.round(6), found["stable"].values
    (array([ 0., 50.]), array([False,  True]))
    """
    sweep = make_sweep(model, example, params, initial)
    parts = [_find(case) for case in sweep.cases(need_initial=False)]
    count = max(part["stable"].shape[1] for part in parts)
    for part in parts:
        for name, table in part.items():
            padding = ((0, 0), (0, count - table.shape[1]))
            part[name] = np.pad(
                table, padding, constant_values=0 if table.dtype == bool else np.nan
            )
    return gather(sweep, "Equilibria", parts, _MEANINGS, ["equilibrium"])
