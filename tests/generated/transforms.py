"""The same model, written otherwise. `shape` and `value` draw as in `families`."""

import re

import sympy

NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*")


def substitute(text, replacements):
    return NAME.sub(lambda name: replacements.get(name[0], name[0]), text)


def without_noise(m):
    m = m.copy()
    if m.regimes:
        m.params |= {name: levels[0] for name, levels in m.regimes["values"].items()}
    m.diffusion, m.jumps, m.regimes = {}, {}, None
    return m


def rescaled(m, unit, tick, shift):
    """The equations of unit[x]*x in the time tick*t + shift."""
    m = m.copy()
    old = {state: f"({state}/{factor!r})" for state, factor in unit.items()}
    old["t"] = f"((t - {shift!r})/{tick!r})" if shift else f"(t/{tick!r})"

    def time(t):
        return tick * t + shift

    def scaled(terms, per=1.0):
        return {x: f"{unit.get(x, 1) / per!r}*({substitute(f, old)})" for x, f in terms.items()}

    m.spelt_drift = scaled(m.drift(), tick)
    m.derived = {name: substitute(text, old) for name, text in m.derived.items()}
    m.diffusion = {name: scaled(terms, tick**0.5) for name, terms in m.diffusion.items()}
    for source in m.jumps.values():
        source["effect"] = scaled(source["effect"])
        source["rate"] = f"({substitute(source['rate'], old)})/{tick!r}"
    for impulse in m.impulses.values():
        impulse["effect"] = scaled(impulse["effect"])
        impulse["every"] = impulse["every"] and tick * impulse["every"]
        m.params[impulse["at"]] = time(m.params[impulse["at"]])
    if m.regimes:
        m.regimes["generator"] = [[q / tick for q in row] for row in m.regimes["generator"]]
    for name, (times, values, between) in m.covariates.items():
        m.covariates[name] = ([time(t) for t in times], values, between)
    for state, factor in unit.items():
        m.initial[state] *= factor
        if state in m.bounds:
            m.bounds[state] = tuple(end and f"{factor!r}*{end}" for end in m.bounds[state])
    m.period = m.period and tick * m.period
    m.t_start, m.t_end, m.unit, m.tick = time(m.t_start), time(m.t_end), unit, tick
    return m


def other_units(m, shape, value):
    powers = [-12, 12, value.uniform(-12, 12), value.uniform(-3, 3)]
    unit = {state: 10.0 ** value.choice(powers) for state in m.states}
    return rescaled(m, unit, value.choice([86400.0, 1 / 365]), 0.0)


def shifted(m, shape, value):
    return rescaled(m, {}, 1.0, value.choice([-1, 1]) * round(10 ** value.uniform(0.5, 4.5)))


def reordered(m, shape, value):
    m = m.copy()
    order = shape.sample(m.states, len(m.states))
    order = order[::-1] if order == m.states else order
    m.initial = {state: m.initial[state] for state in order}
    m.infected.reverse()
    return m


def algebra(rewrite, text):
    symbols = {name: sympy.Symbol(name) for name in NAME.findall(text) if name != "exp"}
    return str(rewrite(sympy.sympify(text, symbols)))


def respelt(m, shape, value):
    m = m.copy()
    if not m.diffusion:  # a synonym may have a kink more, whose cut moves a noisy path slightly
        m.derived |= m.synonyms
    m.flows.reverse()
    style = shape.choice(["multiplied out", "factored", "named", "inline"])
    if style == "named":
        for k, flow in enumerate(m.flows):
            m.derived[f"flow{k}"], flow.rate = flow.rate, f"flow{k}"
    elif style == "inline":
        written_out = {name: f"({text})" for name, text in m.derived.items()}
        m.spelt_drift = {x: substitute(f, written_out) for x, f in m.drift().items()}
    else:
        rewrite = sympy.expand if style == "multiplied out" else sympy.factor
        m.spelt_drift = {x: algebra(rewrite, f) for x, f in m.drift().items()}
    return m


def with_counter(m, shape, value):
    m = m.copy()
    m.initial["cases"] = 0.0
    if shape.random() < 0.5:  # users often leave it undeclared
        m.auxiliary.append("cases")
    for flow in m.flows:
        if flow.infects:
            flow.change["cases"] = 1
    return m


TRANSFORMS = {
    "units": other_units,
    "shift": shifted,
    "order": reordered,
    "spelling": respelt,
    "counter": with_counter,
}
