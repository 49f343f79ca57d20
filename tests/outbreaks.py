"""Outbreaks with a known course, solved apart from episim, and how each is reported and fitted."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

import episim as es

SEIR = es.Model(
    "seir",
    {"S": "-beta*S*I/N", "E": "beta*S*I/N - E/4", "I": "E/4 - gamma*I", "R": "gamma*I"},
    params={"N": 50_000},
    initial={"S": "N - I", "E": 0, "R": 0},
)
SIR_ARGUMENTS = {
    "model": "kermack_mckendrick",
    "estimate": {"beta": (1e-5, 1e-2), "gamma": (0.05, 2), "I": (0.1, 100)},
    "initial": {"S": "1000 - I", "R": 0},
}


def solve(rates, start, times):
    return solve_ivp(rates, (0, times[-1]), start, t_eval=times, rtol=1e-10, atol=1e-10).y


def sir(t, x):
    infection, recovery = 1.14e-3 * x[0] * x[1], 0.677 * x[1]
    return -infection, infection - recovery, recovery


def seir(t, x):
    infection, onset, recovery = 0.45 * x[0] * x[2] / 50_000, x[1] / 4, 0.25 * x[2]
    return -infection, infection - onset, onset - recovery, recovery


class Study(NamedTuple):
    arguments: dict
    times: np.ndarray  # of all reports, of which the first `known` are fitted
    known: int
    reports: object  # a frozen law
    t_end: float
    final_size: float
    seeds: int = 1  # without noise in the model, further seeds only repeat each path


def studies():
    days, weeks = np.arange(44), np.arange(0, 204, 7)
    s, i, r = solve(sir, (996.8, 3.2, 0), days)
    *_, ill, recovered = solve(seir, (49_980, 0, 20, 0), weeks)
    onsets = 0.3 * np.diff(ill + recovered)
    counts = {"observe": {"n": es.Incidence("beta*S*I")}, "loss": "poisson"}
    weekly = {
        "model": SEIR,
        "observe": {"n": es.Incidence("0.3*E/4")},
        "estimate": {"beta": (0.05, 3), "gamma": (0.02, 2), "I": (0.5, 1000)},
        "loss": "negative_binomial",
    }
    scattered = stats.nbinom(10, 10 / (10 + onsets))
    levels = SIR_ARGUMENTS | {"observe": {"n": "I"}}
    return {
        "sir": Study(SIR_ARGUMENTS | counts, days, 18, stats.poisson(-np.diff(s)), 43, r[-1]),
        "seir": Study(weekly, weeks, 16, scattered, 203, recovered[-1]),
        "levels": Study(levels, days, 18, stats.poisson(i), 43, r[-1]),
    }


def noisy_study(seed):
    """An SIR epidemic with noise on transmission, by Euler's method."""
    rng, dt, (s, i, r), totals = np.random.default_rng([1, seed]), 0.01, (9990, 10, 0), [0]
    for _ in range(83):
        total = totals[-1]
        for shock in rng.normal(0, dt**0.5, 100).tolist():
            total += 5e-5 * s * i * dt
            infection, recovery = s * i * (5e-5 * dt + 5e-6 * shock), 0.25 * i * dt
            s, i, r = s - infection, i + infection - recovery, r + recovery
        totals.append(total)
    model = es.Model(
        "noisy_sir",
        {"S": "-beta*S*I", "I": "beta*S*I - gamma*I", "R": "gamma*I"},
        diffusion={"W": {"S": "-5e-6*S*I", "I": "5e-6*S*I"}},
        initial={"S": "10000 - I", "R": 0},
    )
    arguments = {
        "model": model,
        "observe": {"n": es.Incidence("beta*S*I")},
        "estimate": {"beta": (1e-6, 1e-3), "gamma": (0.02, 2), "I": (0.1, 500)},
        "loss": "poisson",
    }
    return Study(arguments, np.arange(83), 35, stats.poisson(np.diff(totals)), 83, r, seeds=100)
