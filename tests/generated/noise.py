"""White noise and jumps that vanish at the bounds. `factor` is empty, or a factor in time."""

import math

import episim as es


def room(m, state):
    return f"{state}*(1 - {state}/n)" if state in m.bounds else state


def add_white_noise(m, shape, value, factor):
    m.params["sigma"] = math.sqrt(m.pace) * value.uniform(0.1, 0.6)
    infection = next(flow for flow in m.flows if flow.infects)
    is_direct = infection.change == {"S": -1, "I": 1} and m.infected == ["I"]
    if is_direct and shape.random() < 0.6:
        m.params["n"] = m.size
        contacts = f"sigma{factor}*S*I/n"
        m.diffusion["W"] = {"S": f"-{contacts}", "I": contacts}
        return
    # A closed population would wander without limit, so there only the infected are noisy.
    states = m.infected + (["S"] if not m.closed and shape.random() < 0.4 else [])
    is_shared = shape.random() < 0.4
    for k, state in enumerate(states):
        m.params[f"share{k}"] = value.uniform(0.3, 1) * (0.3 if state == "S" else 1)
        noise = m.diffusion.setdefault("W" if is_shared else f"W{k}", {})
        noise[state] = f"share{k}*sigma{factor}*{room(m, state)}"


def add_jumps(m, shape, value, factor):
    m.params["frequency"] = m.pace * value.uniform(0.1, 1)
    size, mark = shape.choice(
        [
            ("z", es.Uniform(-value.uniform(0.1, 0.7), value.uniform(0.1, 0.8))),
            ("z", es.Discrete([-value.uniform(0.1, 0.6), 0.4], [0.3, 0.7])),
            ("(exp(-z) - 1)", es.Exponential(value.uniform(0.1, 0.5))),
            (repr(-value.uniform(0.1, 0.6)), None),
        ]
    )
    states = m.infected if shape.random() < 0.5 else ["I"]
    m.jumps["shock"] = {
        "effect": {state: f"{size}*{room(m, state)}" for state in states},
        "rate": f"frequency{factor}",
        "mark": mark,
        "compensated": shape.random() < 0.6,
    }


def add_regimes(m, value):
    """Define the factor `climate`."""
    up, down = (m.pace * value.uniform(0.1, 2) for _ in range(2))
    levels = [value.uniform(0.3, 0.9), value.uniform(1.1, 1.8)]
    m.regimes = {"generator": [[-up, up], [down, -down]], "values": {"climate": levels}}


def add_ornstein_uhlenbeck(m, value):
    """Add the state X, by which the transmission rate departs from its usual value."""
    revert = m.pace * value.uniform(0.3, 2)
    m.params |= {"revert": revert, "xi": value.uniform(0.1, 0.4) * math.sqrt(2 * revert)}
    m.initial["X"], m.bounds["X"] = value.uniform(-0.3, 0.3), (None, None)
    m.auxiliary.append("X")
    m.add("revert*X", "X")
    m.diffusion["WX"] = {"X": "xi"}
