"""The stationary law of a process with jumps, from its forward equation."""

import numpy as np

from episim._symbolic.evaluate import evaluate, evaluate_all
from episim._symbolic.expression import MARK, ONE, Expr, call, substitute, total
from episim._theory.process import POSITION, Columns, Line, Y, take
from episim._theory.speed_measure import ACCURACY, SpeedMeasure

_GRIDS = ((65, 1.0), (97, 1.2), (161, 1.5), (257, 1.8), (449, 2.2))  # points, relative width


def mean_with_jumps(line: Line, body: Expr, values: Columns) -> np.ndarray:
    """Return the stationary mean of `body`; NaN where it does not pass the checks."""
    has_bounds = np.isfinite(line.limit_values(values)).T & (line.state is not None)
    result = np.full(len(has_bounds), np.nan)
    for kind in np.unique(has_bounds, axis=0):
        sets = np.flatnonzero((has_bounds == kind).all(axis=1))
        free, free_body = _without_bounds(line, body, *kind) if kind.any() else (line, body)
        here = take(values, sets)
        # A diffusion of the same variance shows where the mass lies.
        spread = total(j.rate * j.measure.integrate_by_rule(s * s) for j, s in free.jumps)
        diffusion = free._replace(variance=free.variance + spread, jumps=())
        rough = SpeedMeasure(diffusion, here, free_body)
        windows = rough.quantiles([1e-11, 0.5, 1 - 1e-11]).T
        for k in np.flatnonzero(~np.isnan(rough.mean)).tolist():
            with np.errstate(all="ignore"):
                mean = _solve(free, diffusion, free_body, take(here, k), windows[k], rough, k)
            result[sets[k]] = mean
    return result


def _without_bounds(line: Line, body: Expr, has_low: bool, has_high: bool) -> tuple[Line, Expr]:
    """Apply Itô's formula to the logit between two bounds, or the log of the distance to one."""
    low, high = (ONE * limit for limit in line.limits)
    grown = call("exp", Y)
    if has_low and has_high:
        share, rest = 1 / (1 + call("exp", -Y)), 1 / (1 + grown)
        above, below = (high - low) * share, (high - low) * rest
        state, stretch, bend, distances = low + above, above * rest, rest - share, [above, -below]
    else:
        stretch = grown if has_low else -grown
        state, bend, distances = (low if has_low else high) + stretch, ONE, [stretch]

    def moved(formula: Expr) -> Expr:
        return substitute(formula, {POSITION: state})

    variance = moved(line.variance) / (stretch * stretch)
    mean, jumps = moved(line.mean) / stretch - variance * bend / 2, []
    for source, change in line.jumps:
        source, change = source._replace(rate=moved(source.rate)), moved(change)
        to_first, *to_second = (call("log1p", change / distance) for distance in distances)
        size = to_first - total(to_second)
        mean += source.rate * source.measure.integrate_by_rule(size - change / stretch)
        jumps.append((source, size))
    # Closer to a bound other than 0, the distance to it is lost to rounding.
    bound = low if has_low else high
    deepest = call("log", call("abs", bound) * 1e-9 / (high - low if len(distances) > 1 else 1))
    limits = call("max", deepest, -140), 20 if len(distances) > 1 else 140
    return Line(mean, variance, jumps, limits), moved(body)


def _solve(
    line: Line,
    diffusion: Line,
    body: Expr,
    values: Columns,
    window: np.ndarray,
    rough: SpeedMeasure,
    k: int,
) -> float:
    """Solve on ever finer and wider grids, until two agree and the finer one passes the checks."""
    (low, centre, high), previous = window, np.nan
    for count, widen in _GRIDS:
        y = np.linspace(centre - widen * (centre - low), centre + widen * (high - centre), count)
        scope = {**values, POSITION: y}
        height = evaluate(body, scope)
        mass = _stationary(line, scope, centre)
        mean, scale = (mass * height).sum(), np.abs(mass * height).sum()
        if np.isnan(mean):
            break
        if abs(mean - previous) <= ACCURACY / 10 * scale and _is_contained(line, scope, mass):
            # The diffusion's mean is known from a mesh that misses no feature of the formulas.
            control = (_stationary(diffusion, scope, centre) * height).sum()
            if abs(control - rough.mean[k]) <= ACCURACY * scale:
                is_sound = _returns(line, values, y, rough.edges(k)) and _rule_holds(
                    line, scope, mass
                )
                return float(mean) if is_sound else np.nan
        previous = mean
    return np.nan


def _atoms(line: Line, scope: Columns) -> list[np.ndarray]:
    """Return the rate and the size at each point, for each mark of the fixed rule."""
    return [
        evaluate_all([source.rate * mass, size], {**scope, MARK: evaluate(mark, scope)})
        for source, size in line.jumps
        for mark, mass in source.measure.rule()
    ]


def _stationary(line: Line, scope: Columns, centre: float) -> np.ndarray:
    """Return the mass at an odd number of even points, by trigonometric interpolation."""
    y = scope[POSITION]
    waves = 2j * np.pi * np.fft.rfftfreq(len(y), y[1] - y[0])
    mean, variance = evaluate_all([line.mean, line.variance], scope)[..., None]
    multiplier = mean * waves + variance * waves**2 / 2
    for rate, size in _atoms(line, scope):
        phase = size[:, None] * waves
        multiplier += rate[:, None] * (np.expm1(phase) - phase)
    system = np.fft.irfft((multiplier * np.exp(np.outer(y - y[0], waves))).conj(), len(y)).T
    middle = np.abs(y - centre).argmin()
    system /= np.abs(system[middle]).max()  # takes out the unit of time
    system[middle] = 1
    if not np.isfinite(system).all():
        return np.full(len(y), np.nan)
    return np.linalg.solve(system, np.eye(len(y))[middle])


def _is_contained(line: Line, scope: Columns, mass: np.ndarray) -> bool:
    """Tell whether the grid resolves the law, and neither mass nor jumps wrap around its ends."""
    y, margin = scope[POSITION], len(mass) // 32
    rate, size = np.swapaxes(_atoms(line, scope), 0, 1)
    variation = np.abs(mass) * rate * size**2
    leaving = variation[(y + size < y[0]) | (y + size > y[-1])].sum()
    stray = np.abs(mass[:margin]).sum() + np.abs(mass[-margin:]).sum() - mass[mass < 0].sum()
    return bool(stray <= ACCURACY and leaving <= ACCURACY * variation.sum())


def _returns(line: Line, values: Columns, y: np.ndarray, edges: np.ndarray) -> bool:
    """Tell whether the drift outside the grid points back, so that no rare jump is held there."""
    mean = evaluate_all([line.mean], {**values, POSITION: edges})[0]
    return not ((edges < y[0]) & (mean < 0) | (edges > y[-1]) & (mean > 0)).any()


def _rule_holds(line: Line, scope: Columns, mass: np.ndarray) -> bool:
    """Compare the fixed rule for marks with adaptive quadrature, on the jumps' variance."""
    is_held = mass > ACCURACY * mass.max()
    here = {**scope, POSITION: scope[POSITION][is_held]}
    ruled = total(j.rate * j.measure.integrate_by_rule(size * size) for j, size in line.jumps)
    exact = total(j.integrate(size * size) for j, size in line.jumps)
    error, variance = evaluate_all([call("abs", ruled - exact), exact], here) @ mass[is_held]
    return bool(error <= ACCURACY * variance)
