"""Dependence on time. Each profile lies between 0 and 1, and has two equal spellings."""

import math

PHASE = "mod(t - t_on, cycle)"
DISTANCE = f"({PHASE} - cycle/2)"

# name: (formula, an equal one, where it has switches or kinks, where it has smooth pulses)
PERIODIC = {
    "cosine": (
        "(1 + cos(2*pi*(t - t_on)/cycle))/2",
        "cos(pi*(t - t_on)/cycle)**2",
        "",
        "",
    ),
    "term": (
        f"where({PHASE} < width, 1, 0)",
        "floor((t - t_on)/cycle) - floor((t - t_on - width)/cycle)",
        "t_on, t_on + width",
        "",
    ),
    "crest": (
        "where(cos(2*pi*(t - t_on)/cycle) > cos(pi*width/cycle), 1, 0)",
        "(1 + sign(cos(2*pi*(t - t_on)/cycle) - cos(pi*width/cycle)))/2",
        "t_on - width/2, t_on + width/2",
        "",
    ),
    "tent": (
        f"max(0, 1 - 2*abs({DISTANCE})/width)",
        f"1 - min(1, 2*max({DISTANCE}, -{DISTANCE})/width)",
        "t_on + (cycle - width)/2, t_on + cycle/2, t_on + (cycle + width)/2",
        "",
    ),
    "arches": (
        "abs(sin(pi*(t - t_on)/cycle))",
        f"sin(pi*{PHASE}/cycle)",
        "t_on,",
        "",
    ),
    "sawtooth": (
        f"{PHASE}/cycle",
        "(t - t_on)/cycle - floor((t - t_on)/cycle)",
        "t_on,",
        "",
    ),
    "gaussians": (
        f"exp(-(2*{DISTANCE}/width)**2)",
        f"exp(-4*{DISTANCE}*{DISTANCE}/(width*width))",
        "t_on,",
        "t_on + cycle/2,",
    ),
    "peaks": (
        "exp((cos(2*pi*(t - t_on)/cycle) - 1)*(cycle/width)**2/5)",
        "exp(-0.4*(sin(pi*(t - t_on)/cycle)*cycle/width)**2)",
        "",
        "t_on,",
    ),
}
ONCE = {
    "step": ("where(t < t_on, 0, 1)", "(t >= t_on)", "t_on,", ""),
    "window": (
        "where(t >= t_on and t < t_on + width, 1, 0)",
        "(abs(t - t_on - width/2) < width/2)",
        "t_on, t_on + width",
        "",
    ),
    "ramp": (
        "min(1, max(0, (t - t_on)/width))",
        "(abs(t - t_on) - abs(t - t_on - width) + width)/(2*width)",
        "t_on, t_on + width",
        "",
    ),
    "gaussian": (
        "exp(-(2*(t - t_on)/width)**2)",
        "exp(-4*(t - t_on)*(t - t_on)/width**2)",
        "",
        "t_on,",
    ),
    "tanh": (
        "(tanh(4*(t - t_on)/width) - tanh(4*(t - t_on - width)/width))/2",
        "0.5*tanh(4*(t_on + width - t)/width) - 0.5*tanh(4*(t_on - t)/width)",
        "",
        "t_on, t_on + width",
    ),
}


def set_period(m, value):
    if m.period is None:
        m.period = m.params["cycle"] = m.horizon / value.uniform(1.3, 3.7)


def add_profile(m, shape, value, *, periodic):
    """Define `season`, and return its mean, roughly."""
    profiles = PERIODIC if periodic else ONCE
    name = shape.choice(list(profiles))
    *spellings, breaks, pulses = profiles[name]
    shape.shuffle(spellings)
    m.derived["season"], m.synonyms["season"] = spellings
    m.name += f"_{name}"
    if periodic:
        set_period(m, value)
    span = m.period if periodic else m.horizon
    m.params["t_on"] = m.t_start + span * value.uniform(0.05, 0.6)
    share = 0.5
    if "width" in spellings[0]:
        share = value.choice([10 ** value.uniform(-3.5, -1.5), value.uniform(0.05, 0.4)])
        m.params["width"] = span * share
    m.breaks += eval(f"[{breaks}]", {}, m.params)
    m.pulses += [(centre, span * share) for centre in eval(f"[{pulses}]", {}, m.params)]
    return 0.5 if name in ("step", "ramp") else share


def add_covariate(m, shape, value):
    """Define `season` by a table, at times with a spike between close entries."""
    times = [m.t_start + m.horizon * value.random() for _ in range(10)]
    times += [times[0] + m.horizon * 10 ** value.uniform(-4, -2)]
    times = sorted([m.t_start - 1, *times, m.t_end + m.horizon / 50])
    between = shape.choice(["linear", "previous"])
    m.covariates["table"] = (times, [value.random() for _ in times], between)
    m.derived["season"] = "table"
    m.name += "_covariate"
    m.breaks += times
    return 0.5


def removal(m):
    """Whom a campaign takes and where they go: vaccination if possible, else treatment."""
    if "R" in m.states:
        return "S", "R"
    return "I", "S" if "S" in m.states else None


def add_campaign(m, value, mean):
    source, target = removal(m)
    # However narrow a pulse is, it moves enough to matter.
    duration = mean * (m.period or m.horizon)
    m.params["effort"] = value.uniform(0.3, 2) / duration
    m.add(f"effort*season*{source}", source, target)


def add_impulse(m, value, *, periodic):
    source, target = removal(m)
    effect = {source: f"-cover*{source}"} | ({target: f"cover*{source}"} if target else {})
    if periodic:
        set_period(m, value)
    m.params["cover"] = value.uniform(0.1, 0.9)
    m.params["t_pulse"] = m.t_start + (m.period or m.horizon) * value.uniform(0.05, 0.9)
    m.impulses["campaign"] = {"effect": effect, "at": "t_pulse", "every": m.period}
    m.name += "_impulse"


def amplitude(value, mean):
    """The height of a profile in a factor 1 + amp*season: the narrower, the taller."""
    return value.uniform(0.3, 1.5) * max(1, math.sqrt(0.25 / mean), 0.03 / mean)
