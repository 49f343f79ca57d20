"""From a seed to a model."""

import math
from random import Random

from . import forcing, noise
from .description import Description
from .families import FAMILIES

POOL = 80  # how many shapes the even seeds share


def is_pooled(seed):
    """Each shape of equations costs a kernel, so even seeds reuse shapes with fresh values."""
    return seed % 2 == 0


def shape_of(seed):
    return f"pool {seed // 2 % POOL}" if is_pooled(seed) else f"own {seed}"


def draw(seed):
    shape, value = Random(shape_of(seed)), Random(seed)
    family = shape.choice(FAMILIES)
    timing = shape.choices(["none", "periodic", "once", "covariate"], [8, 7, 3, 2])[0]
    place = shape.choices(["transmission", "campaign", "noise", "jumps"], [5, 3, 1, 1])[0]
    place = None if timing == "none" else place
    has_white_noise = shape.random() < 0.35 or place == "noise"
    has_jumps = shape.random() < 0.2 or place == "jumps"
    has_regimes, has_drifting_rate = shape.random() < 0.12, shape.random() < 0.1

    pace = 10 ** value.uniform(-1.3, 0.3)
    m = Description(family.__name__, pace, size=value.choice([1.0, 1.0, 1e3, 1e5, 1e7]))
    m.params = {"beta": pace * math.exp(value.uniform(-0.5, 1.5)), "gamma": pace}
    m.t_start = value.choice([0.0, 0.0, 0.0, 17.25, -20.0, 1950.0])
    m.t_end = m.t_start + round(value.uniform(25, 60) / pace)

    factor = "*(1 + amp*season)"
    beta = "beta" + factor * (place == "transmission") + "*climate" * has_regimes
    beta += "*exp(X)" * has_drifting_rate
    family(m, beta, shape, value)

    if timing != "none":
        if timing == "covariate":
            mean = forcing.add_covariate(m, shape, value)
        else:
            mean = forcing.add_profile(m, shape, value, periodic=timing == "periodic")
        if place == "campaign":
            forcing.add_campaign(m, value, mean)
        else:
            height = forcing.amplitude(value, mean)
            m.params["amp"] = math.sqrt(height) if place == "noise" else height
    if shape.random() < 0.22:
        repeats = timing == "periodic" or (timing == "none" and shape.random() < 0.7)
        forcing.add_impulse(m, value, periodic=repeats)

    if has_white_noise:
        noise.add_white_noise(m, shape, value, factor * (place == "noise"))
    if has_jumps:
        noise.add_jumps(m, shape, value, factor * (place == "jumps"))
    if has_regimes:
        noise.add_regimes(m, value)
    if has_drifting_rate:
        noise.add_ornstein_uhlenbeck(m, value)
    return m
