"""What episim is asked.

Each measure returns {name: (values, tolerance)} in the original units. Two answers agree if they
differ by no more than the sum of their tolerances. With `sweep`, the name of a parameter, the
model's own value is the middle one of three.
"""

import numpy as np

import episim as es

SAVES, STEPS, SEEDS = 64, 4096, 4
EXACT = 1e-6  # the relative error that is allowed to closed forms and quadrature
DEFAULT_STEP = 0.01  # the error that is allowed to the default step, over a state's range


def ask(function, m, *arguments, sweep=None, **options):
    if sweep:
        own = m.params[sweep]
        change = 0.037 * m.horizon if sweep.startswith("t_") else 0.4 * own
        options["params"] = {sweep: [own - change, own, own + 2 * change]}
    result = function(m.model(), *arguments, **options).compute(scheduler="synchronous")
    return result.isel(model=0, parameter=1 if sweep else 0)


def original_states(m):
    return [state for state in m.states if state != "cases"]


def paths(m, *, fixed_step=None, share=None, end=1.0, sweep=None):
    """Noisy paths can be compared only at one step, and then differ by rounding alone."""
    fixed_step = m.is_noisy if fixed_step is None else fixed_step
    ds = ask(
        es.simulate,
        m,
        sweep=sweep,
        seeds=SEEDS if m.is_noisy else 1,
        t_end=m.t_start + end * m.horizon,
        save_every=m.horizon / SAVES,
        dt=m.horizon / STEPS if fixed_step else None,
    )
    if share is None:
        share = 1e-4 if fixed_step else DEFAULT_STEP
    found = {}
    for state in original_states(m):
        x = ds[state].transpose("seed", "time").values / m.unit.get(state, 1)
        found[state] = (x, share * (np.ptp(x) + 1e-6 * np.abs(x).max()))
    return found


def r0(m, sweep=None):
    has_average = len(m.infected) == 1 and m.period
    held = {"at": m.t_start + 0.4 * m.horizon} if m.is_forced and not has_average else {}
    found = ask(es.r0, m, sweep=sweep, **held).item()
    return {"r0": (found, EXACT * (1e-3 + abs(found)))}


def exponent(m, sweep=None):
    ds = ask(es.invasion_exponent, m, sweep=sweep, method="exact")
    found, error = ds["exponent"].item() * m.tick, ds["stderr"].item() * m.tick
    return {
        "exponent": (found, 5 * error + EXACT * (m.pace + abs(found))),
        "outbreak": (float(ds["outbreak"]), 0),
    }


def simulated_exponent(m, sweep=None):
    options = {"method": "simulation", "tol": 0.01 * m.pace / m.tick, "max_steps": 10**7}
    ds = ask(es.invasion_exponent, m, sweep=sweep, **options)
    error = 5 * ds["stderr"].item() * m.tick + EXACT * m.pace
    return {"exponent": (ds["exponent"].item() * m.tick, error)}


def equilibria(m, sweep=None):
    ds = ask(es.equilibria, m, sweep=sweep)
    states = sorted(original_states(m))
    x = np.array([ds[state].values / m.unit.get(state, 1) for state in states])
    # Prevalence adds up states, so the order in which they are listed may depend on units.
    listed = np.flatnonzero(~np.isnan(x).all(axis=0))
    order = sorted(listed, key=lambda k: tuple(np.round(x[:, k] / m.size, 5)))
    found = {
        state: (row[order], EXACT * (np.abs(row[order]) + 1e-3 * m.size))
        for state, row in zip(states, x, strict=True)
    }
    growth = ds["growth_rate"].values[order] * m.tick
    found["growth_rate"] = (growth, 10 * EXACT * (m.pace + np.abs(growth)))
    return found | {flag: (ds[flag].values[order] * 1.0, 0) for flag in ["stable", "disease_free"]}


def critical_value(m, sweep=None):
    beta = m.params["beta"]
    bracket = (beta / 30, beta * 30)
    ds = ask(es.critical_value, m, "beta", bracket, sweep=sweep, method="exact")
    found = ds["value"].item()
    return {"beta": (found, 5 * ds["stderr"].item() + 10 * EXACT * found)}


def density(m, sweep=None):
    unit = m.unit.get("I", 1)
    x = np.linspace(0.02, 0.98, 49) * m.size * unit
    found = ask(es.stationary_density, m, sweep=sweep, x=x).values * unit
    return {"density": (found, 2 * EXACT * (found + 1e-3 / m.size))}
