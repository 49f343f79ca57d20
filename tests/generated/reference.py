"""Noise-free paths and exponents by SciPy, from the description. Nothing here uses episim."""

import bisect
import itertools
import math

import numpy as np
from scipy.integrate import solve_ivp

FUNCTIONS = {name: getattr(math, name) for name in ["exp", "sin", "cos", "tanh", "floor", "pi"]} | {
    "mod": lambda a, b: a % b,
    "sign": lambda a: (a > 0) - (a < 0),
    "where": lambda condition, a, b: a if condition else b,
}
RARE = 1e-40  # an infection this small obeys the linearised equations


class NoReference(Exception):
    """SciPy gave no answer that could be trusted."""


def table(times, values, between):
    if between == "linear":
        return lambda t: float(np.interp(t, times, values))
    return lambda t: values[bisect.bisect_right(times, t) - 1]


def function(m, formulas):
    """Turn {state: formula} into a function of (t, x)."""
    lines = [f"{', '.join(m.states)}, = x.tolist()"]
    lines += [f"{name} = {name}_at(t)" for name in m.covariates]
    lines += [f"{name} = {text}" for name, text in m.derived.items()]
    lines += [f"return array([{', '.join(formulas.get(x, '0.0') for x in m.states)}], float)"]
    names = FUNCTIONS | m.params | {"array": np.array}
    names |= {f"{name}_at": table(*covariate) for name, covariate in m.covariates.items()}
    exec("def f(t, x):\n    " + "\n    ".join(lines), names)
    return names["f"]


def repeats(time, every, start, end):
    if not every:
        return [time]
    first, last = math.floor((start - time) / every), math.ceil((end - time) / every)
    return [time + k * every for k in range(first, last + 1)]


def integrate(m, rhs, y, start, end, atol, *, saves=(), lift=lambda jump: jump):
    """Return {time: y}, restarting at every switch, impulse, edge of a pulse and saved time."""
    pulses = [(c, w) for centre, w in m.pulses for c in repeats(centre, m.period, start, end)]
    kicks = {
        t: lift(function(m, impulse["effect"]))
        for impulse in m.impulses.values()
        for t in repeats(m.params[impulse["at"]], impulse["every"], start, end)
    }
    cuts = [t for time in m.breaks for t in repeats(time, m.period, start, end)]
    cuts += [c + side * 3 * w for c, w in pulses for side in (-1, 1)] + [*kicks, *saves]
    found = {start: y}
    for a, b in itertools.pairwise(sorted({start, end, *(t for t in cuts if start < t < end)})):
        longest = min([w / 4 for c, w in pulses if abs((a + b) / 2 - c) < 3 * w] + [2 / m.pace])
        # The formulas are read just inside the stretch, clear of the switches at its ends.
        margin = min(1e-12 * (abs(a) + abs(b) + m.horizon), (b - a) / 2)

        def inside(t, y, low=a + margin, high=b - margin):
            return rhs(min(max(t, low), high), y)

        options = {"first_step": min(b - a, longest) / 50, "max_step": longest}
        run = solve_ivp(inside, (a, b), y, "DOP853", rtol=1e-9, atol=atol, **options)
        if not run.success:
            raise NoReference(run.message)
        y = run.y[:, -1]
        found[b] = y = y + kicks[b](b, y) if b in kicks else y
    return found


def paths(m, saves):
    times = np.linspace(m.t_start, m.t_end, saves + 1).tolist()
    # The infection can come back from any depth, so its error is relative throughout.
    atol = [m.size * (1e-100 if state in m.infected else 1e-14) for state in m.states]
    x = np.array(list(m.initial.values()))
    found = integrate(m, function(m, m.drift()), x, m.t_start, m.t_end, atol, saves=times)
    return dict(zip(m.states, np.array([found[t] for t in times]).T, strict=True))


def disease_free(m):
    """Return a point of the attractor, reached while the infected infect nobody, and a period."""
    m = m.copy()
    m.flows = [flow for flow in m.flows if not flow.infects]
    rhs, x = function(m, m.drift()), np.array(list(m.initial.values()))
    scale = np.array([1.0 if state == "X" else m.size for state in m.states])
    span = m.period or 50 / m.pace
    for _ in range(10 if m.may_cycle and not m.period else 100):
        before, x = x, integrate(m, rhs, x, m.t_start, m.t_start + span, 1e-12 * scale).popitem()[1]
        if np.all(np.abs(x - before) < 1e-8 * scale):
            return x, m.period or 1 / m.pace
    if m.period or not m.may_cycle:
        raise NoReference("the disease-free state did not settle")

    def peak(t, x):
        return rhs(t, x)[0]

    peak.direction = -1
    run = solve_ivp(rhs, (0, 4 * span), x, "DOP853", events=peak, rtol=1e-10, atol=1e-13 * scale)
    times, points = run.t_events[0], run.y_events[0]
    if len(times) < 2 or np.any(np.abs(points[-1] - points[-2]) > 1e-7 * scale):
        raise NoReference("the disease-free cycle did not settle")
    return points[-1], times[-1] - times[-2]


def exponent(m):
    """The Floquet exponent of a rare infection, from its matrix with the norm taken out."""
    x, period = disease_free(m)
    infected = [m.states.index(state) for state in m.infected]
    n, k = len(x), len(infected)
    x[infected] = 0

    def linearised(f):
        """Extend f to (x, the matrix, the logarithm of its norm)."""

        def extended(t, y):
            columns = []
            for column in y[n:-1].reshape(k, k):
                point = y[:n].copy()
                point[infected] = RARE * column
                columns.append(f(t, point)[infected] / RARE)
            return np.concatenate([f(t, y[:n]), *columns, [0.0]])

        return extended

    drift = linearised(function(m, m.drift()))

    def rhs(t, y):
        change = drift(t, y)
        change[-1] = change[n:-1].sum() / y[n:-1].sum()
        change[n:-1] -= change[-1] * y[n:-1]
        return change

    y = np.concatenate([x, np.eye(k).ravel(), [0.0]])
    atol = [1e-12 * m.size] * n + [1e-14] * k**2 + [1e-10]
    y = integrate(m, rhs, y, m.t_start, m.t_start + period, atol, lift=linearised).popitem()[1]
    radius = np.abs(np.linalg.eigvals(y[n:-1].reshape(k, k))).max()
    return (y[-1] + math.log(radius)) / period
