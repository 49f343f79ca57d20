"""Compartments and flows.

Each family fills in `m`. `shape` draws what changes the form of the equations and `value` draws
numbers, so that many models can share a kernel. `beta` is the text of the transmission rate, and
`m.params["beta"]` is about R0 times the rate of recovery.
"""

from .description import Flow


def incidence(m, shape, value, infectious="I"):
    """Contacts between S and the infectious, scaled so that beta keeps its meaning."""
    kind = shape.choice(["mass action", "standard", "saturated"])
    if kind == "standard":
        m.derived["N"] = " + ".join(state for state in m.states if state not in m.auxiliary)
        return f"S*{infectious}/N"
    m.params["beta"] /= m.size
    if kind == "saturated":
        m.params["a"] = value.uniform(0.5, 10) / m.size
        return f"S*{infectious}/(1 + a*{infectious})"
    return f"S*{infectious}"


def start(m, value, states, infected):
    cases = m.size * 10 ** value.uniform(-5, -1.5)
    m.initial |= dict.fromkeys(states, 0.0) | {states[0]: m.size - cases, infected[-1]: cases}
    m.infected = list(infected)


def births(m, value, hosts):
    m.params["mu"] = m.pace * value.uniform(0.05, 0.2)
    m.params["A"] = m.params["mu"] * m.size * value.uniform(0.8, 1.2)
    m.add("A", target=hosts[0])
    for state in hosts:
        m.add(f"mu*{state}", state)


def births_or_closed(m, shape, value, hosts):
    m.closed = shape.random() < 0.4
    if not m.closed:
        births(m, value, hosts)


def logistic_sis(m, beta, shape, value):
    m.initial["I"], m.infected = m.size * value.uniform(0.001, 0.3), ["I"]
    m.params["n"], m.bounds["I"], m.closed = m.size, (0, "n"), True
    m.add(f"{beta}*I*(1 - I/n)", target="I", infects=True)
    m.add("gamma*I", "I")


def sis(m, beta, shape, value):
    start(m, value, "SI", "I")
    m.add(f"{beta}*{incidence(m, shape, value)}", "S", "I", infects=True)
    m.add("gamma*I", "I", "S")
    births_or_closed(m, shape, value, "SI")


def recovery(m, shape, value):
    m.add("gamma*I", "I", "R")
    if shape.random() < 0.5:
        m.params["omega"] = m.pace * value.uniform(0.05, 0.5)
        m.add("omega*R", "R", "S")


def sir(m, beta, shape, value):
    start(m, value, "SIR", "I")
    m.add(f"{beta}*{incidence(m, shape, value)}", "S", "I", infects=True)
    recovery(m, shape, value)
    births_or_closed(m, shape, value, "SIR")


def seir(m, beta, shape, value):
    start(m, value, "SEIR", "EI")
    m.params["kappa"] = m.pace * value.uniform(0.5, 3)
    m.add(f"{beta}*{incidence(m, shape, value)}", "S", "E", infects=True)
    m.add("kappa*E", "E", "I")
    recovery(m, shape, value)
    births_or_closed(m, shape, value, "SEIR")


def vaccination(m, beta, shape, value):
    start(m, value, "SVIR", "I")
    m.params |= {"phi": m.pace * value.uniform(0.02, 0.3), "leak": value.uniform(0.05, 0.5)}
    contacts = incidence(m, shape, value)
    m.add(f"{beta}*{contacts}", "S", "I", infects=True)
    m.add(f"leak*{beta}*{contacts.replace('S', 'V')}", "V", "I", infects=True)
    m.add("phi*S", "S", "V")
    recovery(m, shape, value)
    births(m, value, "SVIR")


def two_strains(m, beta, shape, value):
    start(m, value, "SIJR", "JI")
    m.initial["J"] = m.initial["I"] * value.uniform(0.1, 2)
    m.params |= {"fitness": value.uniform(0.5, 1.5), "gamma2": m.pace * value.uniform(0.6, 1.6)}
    contacts = incidence(m, shape, value)
    m.add(f"{beta}*{contacts}", "S", "I", infects=True)
    m.add(f"fitness*{beta}*{contacts.replace('I', 'J')}", "S", "J", infects=True)
    m.add("gamma2*J", "J", "R")
    recovery(m, shape, value)
    births(m, value, "SIJR")


def reservoir(m, beta, shape, value):
    start(m, value, "SIRB", "BI")
    m.auxiliary.append("B")
    decay, shed = m.pace * value.uniform(0.3, 3), m.pace * 10 ** value.uniform(0, 4)
    m.params |= {"decay": decay, "shed": shed, "half": m.size * shed / decay}
    m.add(f"{beta}*S*B/(half + B)", "S", "I", infects=True)
    m.add("shed*I", target="B")
    m.add("decay*B", "B")
    recovery(m, shape, value)
    births_or_closed(m, shape, value, "SIR")


def host_vector(m, beta, shape, value):
    start(m, value, "SIRUV", "VI")
    vectors, death = m.size * value.uniform(2, 20), m.pace * value.uniform(0.4, 2)
    m.initial["U"] = vectors
    m.params |= {"n": m.size, "death": death, "emerge": death * vectors}
    m.params["bite"] = death * m.size / vectors
    m.add(f"{beta}*S*V/n", "S", "I", infects=True)
    m.add("bite*U*I/n", "U", "V", infects=True)
    m.add("emerge", target="U")
    m.add("death*U", "U")
    m.add("death*V", "V")
    recovery(m, shape, value)
    births_or_closed(m, shape, value, "SIR")


def within_host(m, beta, shape, value):
    start(m, value, "SIV", "VI")
    m.auxiliary.append("V")
    clear, burst = m.pace * value.uniform(2, 8), 10 ** value.uniform(0.5, 3)
    m.params |= {"clear": clear, "produce": burst * m.pace}
    m.params["beta"] *= clear / (burst * m.pace * m.size)
    absorbed = {"V": -1} if shape.random() < 0.7 else {}
    m.flows.append(Flow(f"{beta}*S*V", {"S": -1, "I": 1} | absorbed, infects=True))
    m.add("gamma*I", "I")
    m.add("produce*I", target="V")
    m.add("clear*V", "V")
    births(m, value, "S")


def logistic_hosts(m, beta, shape, value):
    start(m, value, "SI", "I")
    m.params |= {"r": m.pace * value.uniform(0.3, 2), "K": m.size * value.uniform(0.7, 2)}
    m.add("r*S*(1 - (S + I)/K)", target="S")
    m.add(f"{beta}*{incidence(m, shape, value)}", "S", "I", infects=True)
    m.add("gamma*I", "I")


def predator_prey(m, beta, shape, value):
    """Rosenzweig and MacArthur's model with sick prey, which cycles if rest < (K - half)/2."""
    start(m, value, "SIP", "I")
    r, half = m.pace * value.uniform(0.8, 2), m.size * value.uniform(0.3, 0.4)
    rest = (m.size - half) / 2 * value.choice([value.uniform(0.55, 0.8), value.uniform(1.4, 1.9)])
    m.initial["P"], m.may_cycle = 0.1 * m.size, True
    m.params |= {"r": r, "K": m.size, "half": half, "eat": 2 * r}
    m.params["starve"] = r * rest / (half + rest)
    m.params["beta"] /= rest
    m.add("r*S*(1 - S/K)", target="S")
    m.flows.append(Flow("eat*S*P/(half + S)", {"S": -1, "P": 0.5}))
    m.add("starve*P", "P")
    m.add(f"{beta}*S*I", "S", "I", infects=True)
    m.add("gamma*I", "I")


FAMILIES = [
    *[logistic_sis, sir, seir] * 2,
    sis,
    vaccination,
    two_strains,
    reservoir,
    host_vector,
    within_host,
    logistic_hosts,
    predator_prey,
]
