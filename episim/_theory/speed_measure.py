"""The stationary law of a diffusion on the line, by adaptive quadrature."""

import numpy as np

from episim._symbolic.expression import ONE, Expr
from episim._theory import panels
from episim._theory.boundaries import LEAST_DECAY, Fault, growth_rate, support
from episim._theory.panels import Panels
from episim._theory.process import Columns, Line, evaluate_at

ACCURACY = 1e-6  # relative; a set whose estimated error is larger has no result
_TOLERANCE = 1e-8  # for one panel
_PARTS = 4
_MAX_PANELS = 4096  # for one set
_MAX_ROUNDS = 48
_BATCH = 2048  # panels whose nodes fit in the processor's cache


class SpeedMeasure:
    """The density p(y) ∝ exp(∫ 2·mean/variance dy)/variance, for each set.

    With a `body`, the mesh is refined for its mean; without one, for the density wherever that
    does not underflow. Each set is refined on its own evidence. The panels of all sets lie in one
    list, in order.

    Attributes
    ----------
    fault : numpy.ndarray
        Each set's `Fault`. Where it has one, results are NaN.
    mean : numpy.ndarray
        The mean of `body`.
    """

    def __init__(self, line: Line, values: Columns, body: Expr | None = None) -> None:
        self._line, self._values, self._body = line, values, body or ONE
        with np.errstate(all="ignore"):
            mesh, self.ends, fault = support(line, self._body, values)
            mesh = np.hstack([mesh, np.full((len(mesh), 2), np.nan)])
            self._every = np.arange(len(mesh))
            # A set with no law keeps one undefined panel, so that none is left out of the list.
            mesh[fault != Fault.NONE] = np.nan
            self._sets, k = np.nonzero(~np.isnan(mesh[:, 1:]) | (np.arange(mesh.shape[1] - 1) == 0))
            self._panels = self._integrate(self._sets, mesh[self._sets, k], mesh[self._sets, k + 1])
            for rounds_left in reversed(range(_MAX_ROUNDS)):
                self._normalise()
                error, is_coarse = self._assess(pointwise=body is None)
                if not rounds_left or not is_coarse.any():
                    break
                self._split(is_coarse)
            self.fault = np.select(
                [
                    fault != Fault.NONE,
                    self._atoms > ACCURACY,
                    ~(self._tail_error <= ACCURACY),
                    self._body_tail_error > ACCURACY,
                    ~(error <= ACCURACY) | ~np.isfinite(self.mean),
                ],
                [fault, Fault.NO_NOISE, Fault.INACCURATE, Fault.HEAVY_TAIL, Fault.INACCURATE],
                Fault.NONE,
            )
        self.mean: np.ndarray = np.where(self.fault == Fault.NONE, self.mean, np.nan)

    def _integrate(self, sets: np.ndarray, left: np.ndarray, right: np.ndarray) -> Panels:
        batches = (slice(k, k + _BATCH) for k in range(0, len(sets), _BATCH))
        parts = [
            panels.integrate(self._line, self._body, self._values, sets[b], left[b], right[b])
            for b in batches
        ]
        return Panels(*np.hstack(parts))

    def _split(self, is_coarse: np.ndarray) -> None:
        old, counts = self._panels, np.where(is_coarse, _PARTS, 1)
        edges = np.linspace(old.left[is_coarse], old.right[is_coarse], _PARTS + 1, axis=1)
        self._sets, is_new = np.repeat(self._sets, counts), np.repeat(is_coarse, counts)
        new = self._integrate(self._sets[is_new], edges[:, :-1].ravel(), edges[:, 1:].ravel())
        self._panels = Panels(*(np.repeat(field, counts) for field in old))
        for field, fresh in zip(self._panels, new, strict=True):
            field[is_new] = fresh

    def _rows(self, field: np.ndarray, fill: float = 0) -> np.ndarray:
        """Lay a value of each panel out along (set, panel)."""
        rows = np.full(self._is_panel.shape, fill, field.dtype)
        rows[self._is_panel] = field
        return rows

    def _total(self, field: np.ndarray) -> np.ndarray:
        return np.add.reduceat(field, self._first)

    def _from_top(self, steps: np.ndarray, sign: int) -> np.ndarray:
        """Sum outwards from the highest edge, so that huge steps in the tails swamp nothing."""
        is_after = np.arange(steps.shape[1]) >= self._top[:, None]
        sums = np.zeros((len(steps), steps.shape[1] + 1))
        sums[:, 1:] = np.where(is_after, steps, 0).cumsum(axis=1)
        sums[:, :-1] += sign * np.where(is_after, 0, steps)[:, ::-1].cumsum(axis=1)[:, ::-1]
        return sums

    def _normalise(self) -> None:
        """Join the panels and the tails into one law, and take the mean."""
        p, sets, ends = self._panels, self._sets, self.ends
        self._counts = counts = np.bincount(sets)
        self._first = np.cumsum(counts) - counts
        self._is_panel = np.arange(counts.max()) < counts[:, None]
        rises = self._rows(p.rise)
        self._top = np.where((rises < 0).any(axis=1), (rises < 0).argmax(axis=1), counts)
        for _ in range(20):  # each pass finds the top to 16 more digits
            potential = self._from_top(rises, -1)
            is_higher = potential.max(axis=1) > 1
            if not is_higher.any():
                break
            self._top = np.where(is_higher, potential.argmax(axis=1), self._top)

        bodies = [self._line.variance, self._body]
        variance, height = evaluate_at(bodies, self._values, self._every, ends.probes)
        at_ends = np.stack([potential[:, 0], potential[:, -1]]) - np.log(variance[0])
        outer = at_ends + np.log(ends.stretch)
        higher = np.maximum(potential[:, :-1], potential[:, 1:])[self._is_panel]
        scale = np.maximum.reduceat(higher + p.level, self._first)
        tails = np.exp(outer - scale) / np.maximum(ends.decay[0], LEAST_DECAY)
        mass = self._total(np.exp(higher + p.level - scale[sets]) * p.mass) + tails.sum(axis=0)
        scale += np.log(mass)
        self._higher, self._log_ends = higher - scale[sets], at_ends - scale
        self._tails, self._share = tails / mass, np.exp(self._higher + p.level)
        self._atoms = (np.exp(self._log_ends) * ends.stickiness).sum(axis=0)

        body_decay = ends.decay - np.nan_to_num(growth_rate(height, ends.depth), posinf=0, neginf=0)
        body_tails = _product(np.exp(outer - scale), height[0])
        body_tails /= np.maximum(body_decay[0], LEAST_DECAY)
        self.mean = self._total(_product(self._share, p.moment)) + body_tails.sum(axis=0)
        magnitude = self._total(_product(self._share, p.magnitude)) + np.abs(body_tails).sum(axis=0)
        self._magnitude = np.where(magnitude == 0, np.inf, magnitude)
        self._tail_error = _tail_error(self._tails, ends.decay)
        self._body_tail_error = _tail_error(body_tails / self._magnitude, body_decay)

    def _assess(self, *, pointwise: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return each set's relative error, and mask the panels that are worth splitting."""
        p, sets = self._panels, self._sets
        is_after = np.arange(self._counts.max()) >= self._top[:, None]
        room = np.where(is_after[self._is_panel], p.most_rise - p.rise, p.rise - p.least_rise)
        doubt = self._from_top(self._rows(np.minimum(p.rise_error, room)), 1)
        # The potential in a panel is at most that at its higher end, plus the errors up to there.
        doubt = np.where(p.rise > 0, doubt[:, 1:][self._is_panel], doubt[:, :-1][self._is_panel])
        ceiling = self._higher + p.level + doubt + p.hidden
        share, magnitude = np.exp(np.minimum(ceiling, 0)), self._magnitude[sets]
        weight = share * p.mass + _product(share, p.magnitude / magnitude)
        own = share * np.maximum(p.mass_error, p.hidden > 0)
        own += _product(share, p.moment_error / magnitude)

        # An error in one rise shifts all the mass beyond it, as seen from the top.
        rows = self._rows(weight)
        rows[:, 0] += self._tails[0]
        rows[self._every, self._counts - 1] += self._tails[1]
        beyond = np.where(is_after, rows[:, ::-1].cumsum(axis=1)[:, ::-1], rows.cumsum(axis=1))
        shift = p.rise_error * np.minimum(beyond[self._is_panel], 1)

        matters = shift > _TOLERANCE
        if pointwise:
            matters |= (p.rise_error > _TOLERANCE) & (ceiling > -700)
        is_coarse = matters & (p.rise_error > p.rounding)
        is_coarse |= (own > _TOLERANCE) & (own > np.minimum(p.rounding, 1e-3) * weight)
        is_coarse |= np.isinf(p.moment_error) & (share > 0)
        is_coarse &= p.right - p.left > 64 * np.spacing(np.abs(p.left))
        return self._total(own + shift), is_coarse & (self._counts < _MAX_PANELS)[sets]

    def edges(self, index: int) -> np.ndarray:
        """Return the points of one set's mesh."""
        return self._panels.left[self._sets == index]

    def _locate(self, sets: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the panel of each point, and the point moved within the mesh."""
        p, first = self._panels, self._first[sets]
        last = first + self._counts[sets] - 1
        y = np.clip(y, p.left[first], p.right[last])
        # Complex numbers sort by set, then by position.
        keys = self._sets + 1j * np.nan_to_num(p.left)
        return np.clip(np.searchsorted(keys, sets + 1j * y, "right") - 1, first, last), y

    def _potential(self, sets: np.ndarray, k: np.ndarray, y: np.ndarray) -> np.ndarray:
        p = self._panels
        start = np.where(p.rise[k] > 0, p.right[k], p.left[k])
        return self._higher[k] + panels.rise(self._line, self._values, sets, start, y)

    def _power_law(
        self, sets: np.ndarray, y: np.ndarray, edge: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return r and k such that the mass past y is r^k times that past the mesh's `edge`."""
        end = (y > edge).astype(int), sets
        at, decay = self.ends.at[end], self.ends.decay[0][end]
        origin = np.where(np.isfinite(at), at, 0)
        return np.maximum((y - origin) / (edge - origin), 0), np.where(
            np.isfinite(at), decay, -decay
        )

    def density(self, sets: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the density of a state at `y`, each in its entry of `sets`."""
        ends = self.ends
        with np.errstate(all="ignore"):
            k, inner = self._locate(sets, y)
            variance = evaluate_at([self._line.variance], self._values, sets, inner)[0]
            density = np.exp(self._potential(sets, k, inner) - np.log(variance))
            ratio, power = self._power_law(sets, y, inner)
            beyond = _product(density, ratio ** (power - 1))
        density = np.where((y == inner) | (ratio == 0), density, beyond)
        low, high = ends.at[:, sets]
        is_inside = (low < y) & (y < high)
        is_inside |= ((y == ends.at[:, sets]) & ends.reflects[:, sets]).any(axis=0)
        return np.where(self.fault[sets] == Fault.NONE, np.where(is_inside, density, 0), np.nan)

    def cdf(self, sets: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the mass below `y`, each in its entry of `sets`."""
        p, (lower, upper) = self._panels, self._tails[:, sets]
        with np.errstate(all="ignore"):
            k, inner = self._locate(sets, y)
            mass = self._share * p.mass
            before = self._rows(mass).cumsum(axis=1)[self._is_panel] - mass
            part = self._integrate(sets, p.left[k], inner)
            higher = self._potential(sets, k, np.where(part.rise > 0, inner, p.left[k]))
            within = np.where(inner > p.left[k], np.exp(higher + part.level) * part.mass, 0)
            past = _product(
                np.where(y < inner, lower, upper), np.power(*self._power_law(sets, y, inner))
            )
        below = lower + before[k] + np.minimum(within, mass[k])
        return np.select([y < inner, y > inner], [past, 1 - past], below)

    def quantiles(self, levels: list[float]) -> np.ndarray:
        """Return quantiles along (level, set); past the mesh, the bound if there is one."""
        from scipy.optimize.elementwise import find_root

        p, level = self._panels, np.array(levels)[:, None]
        below = self._tails[0][:, None] + self._rows(self._share * p.mass).cumsum(axis=1)
        k = self._first + np.minimum((below < level[..., None]).sum(axis=2), self._counts - 1)

        def excess(y: np.ndarray, sets: np.ndarray, level: np.ndarray) -> np.ndarray:
            return self.cdf(sets.astype(int).ravel(), y.ravel()).reshape(y.shape) - level

        with np.errstate(all="ignore"):
            found = find_root(
                excess,
                (p.left[k], p.right[k]),
                args=(self._every, level),
                tolerances={"fatol": 1e-14, "xrtol": 1e-12},
            )
        nearer = np.where(found.f_bracket[0] > 0, p.left[k], p.right[k])
        for at, is_past in zip(
            self.ends.at, self._tails[:, None] > [level, 1 - level], strict=True
        ):
            nearer = np.where(is_past & np.isfinite(at), at, nearer)
        return np.where(self.fault == Fault.NONE, np.where(found.success, found.x, nearer), np.nan)


def _tail_error(tails: np.ndarray, decay: np.ndarray) -> np.ndarray:
    """Return the error of continuing both tails at a rate that is still changing."""
    change = np.where(decay[0] > LEAST_DECAY, np.abs(decay[1] / decay[0] - 1), 1)
    return _product(np.abs(tails), change).sum(axis=0)


def _product(weight: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Multiply, and ignore a factor that overflows where it has no weight."""
    return np.where(weight == 0, 0, weight * factor)
