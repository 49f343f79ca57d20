"""`sir_levy` by Euler's method in float64, as users of other tools would write it.

Each function takes a number of paths and returns the end states, as (path, state).
"""

import math

import numba
import numpy as np

import episim as es

MODEL = es.get_model("sir_levy")
STEPS, DT, SAVE_EVERY = 5000, 0.01, 50
START = np.array(list(MODEL.initial.values()))
P = MODEL.params
RATES = tuple(P[k] for k in ("recruitment", "mu1", "mu2", "beta", "gamma"))
SIGMA, ETA = (np.array([P[f"{name}{k}"] for k in (1, 2, 3)]) for name in ("sigma", "eta"))


def drift(s, i, r, rates=RATES):
    recruitment, mu1, mu2, beta, gamma = rates
    new = beta * s * i
    return recruitment - mu1 * s - new, new - (mu2 + gamma) * i, gamma * i - mu1 * r


_compiled_drift = numba.njit(inline="always")(drift)


@numba.njit(error_model="numpy", nogil=True)
def _scalar_loop(paths, rates, sigma, eta, jump_rate, rng):
    ends = np.empty((paths, 3))
    ns, ni, nr = sigma * math.sqrt(DT)
    es_, ei, er = eta
    for path in range(paths):
        s, i, r = START
        due = rng.exponential() / jump_rate
        for step in range(1, STEPS + 1):
            fs, fi, fr = _compiled_drift(s, i, r, rates)
            s += (fs - jump_rate * es_ * s) * DT + ns * s * rng.standard_normal()
            i += (fi - jump_rate * ei * i) * DT + ni * i * rng.standard_normal()
            r += (fr - jump_rate * er * r) * DT + nr * r * rng.standard_normal()
            while due <= step * DT:
                s, i, r = s + es_ * s, i + ei * i, r + er * r
                due += rng.exponential() / jump_rate
        ends[path] = s, i, r
    return ends


def scalar_loop(paths):
    """The yardstick. It saves only the end state, which is in its favour."""
    return _scalar_loop(paths, RATES, SIGMA, ETA, P["jump_rate"], np.random.default_rng(1))


def numpy_loop(paths):
    rng, x = np.random.default_rng(1), np.repeat(START[:, None], paths, axis=1)
    saved, mean = [x], P["jump_rate"] * DT
    for step in range(1, STEPS + 1):
        noise = (SIGMA * math.sqrt(DT))[:, None] * rng.standard_normal(x.shape)
        noise += ETA[:, None] * (rng.poisson(mean, paths) - mean)
        x = x + np.array(drift(*x)) * DT + x * noise
        if step % SAVE_EVERY == 0:
            saved.append(x)
    return saved[-1].T


def make_jax_scan():
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def step(x, key):
        noise = (SIGMA * math.sqrt(DT))[:, None] * jax.random.normal(key, x.shape)
        return x + jnp.stack(drift(*x)) * DT + x * noise, None

    def stretch(x, keys):
        x = jax.lax.scan(step, x, keys)[0]
        return x, x

    @jax.jit
    def solve(x):
        keys = jax.random.split(jax.random.key(1), (STEPS // SAVE_EVERY, SAVE_EVERY))
        return jax.lax.scan(stretch, x, keys)[1]

    return lambda paths: np.asarray(solve(np.repeat(START[:, None], paths, axis=1)))[-1].T


def make_diffrax():
    import diffrax
    import jax
    import jax.numpy as jnp
    import lineax

    jax.config.update("jax_enable_x64", True)

    def solve_one(key):
        # The Brownian path that diffrax recommends for speed with fixed steps.
        path = diffrax.UnsafeBrownianPath((3,), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: jnp.stack(drift(*x))),
            diffrax.ControlTerm(lambda t, x, _: lineax.DiagonalLinearOperator(SIGMA * x), path),
        )
        saveat = diffrax.SaveAt(ts=jnp.linspace(0, STEPS * DT, STEPS // SAVE_EVERY + 1))
        options = {"saveat": saveat, "adjoint": diffrax.ForwardMode(), "max_steps": STEPS + 1}
        return diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0, STEPS * DT, DT, jnp.array(START), **options
        ).ys

    solve = jax.jit(jax.vmap(solve_one))
    return lambda paths: np.asarray(solve(jax.random.split(jax.random.key(1), paths)))[:, -1]


def make_sdepy():
    import sdepy

    @sdepy.integrate(q=0, sources={"dt", "dw"})
    def process(t, x):
        return {"dt": np.array(drift(*x)), "dw": SIGMA[:, None] * x}

    def solve(paths):
        times = np.linspace(0, STEPS * DT, STEPS // SAVE_EVERY + 1)
        options = {"steps": STEPS + 1, "rng": np.random.default_rng(1)}
        return np.asarray(process(x0=START[:, None], vshape=3, paths=paths, **options)(times))[-1].T

    return solve
