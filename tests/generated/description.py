"""A model as plain data. Formulas are text that both episim and Python can read."""

import copy
from dataclasses import dataclass, field

import episim as es


@dataclass
class Flow:
    rate: str
    change: dict  # state: how much it gains for each unit of flow
    infects: bool = False


@dataclass
class Description:
    name: str
    pace: float  # the rate of recovery, which sets the scale of all others
    params: dict = field(default_factory=dict)
    initial: dict = field(default_factory=dict)
    infected: list = field(default_factory=list)
    auxiliary: list = field(default_factory=list)
    bounds: dict = field(default_factory=dict)
    flows: list = field(default_factory=list)
    derived: dict = field(default_factory=dict)
    diffusion: dict = field(default_factory=dict)
    jumps: dict = field(default_factory=dict)  # name: the arguments of es.Jumps
    regimes: dict | None = None  # the arguments of es.Regimes
    impulses: dict = field(default_factory=dict)  # name: the arguments of es.Impulse
    covariates: dict = field(default_factory=dict)  # name: (times, values, between)
    period: float | None = None
    t_start: float = 0.0
    t_end: float = 0.0

    # What the generator knows, and episim is not told.
    size: float = 1.0
    closed: bool = False
    may_cycle: bool = False
    synonyms: dict = field(default_factory=dict)  # derived name: an equal formula
    breaks: list = field(default_factory=list)  # times of switches and kinks, in each period
    pulses: list = field(default_factory=list)  # (centre, width) of smooth ones, in each period
    spelt_drift: dict | None = None  # replaces the sum of the flows
    unit: dict = field(default_factory=dict)  # state: its value here over the original one
    tick: float = 1.0  # the same for time

    @property
    def states(self):
        return list(self.initial)

    @property
    def horizon(self):
        return self.t_end - self.t_start

    @property
    def is_forced(self):
        return bool("season" in self.derived or self.covariates or self.impulses)

    @property
    def is_noisy(self):
        return bool(self.diffusion or self.jumps or self.regimes)

    def copy(self):
        return copy.deepcopy(self)

    def add(self, rate, source=None, target=None, *, infects=False):
        change = {state: sign for state, sign in [(source, -1), (target, 1)] if state}
        self.flows.append(Flow(rate, change, infects))

    def drift(self):
        if self.spelt_drift:
            return {state: self.spelt_drift[state] for state in self.states}
        terms = dict.fromkeys(self.states, "")
        for flow in self.flows:
            for state, amount in flow.change.items():
                factor = "" if abs(amount) == 1 else f"{abs(amount)!r}*"
                terms[state] += f" {'+' if amount > 0 else '-'} {factor}{flow.rate}"
        return {state: text.removeprefix(" +").strip() or "0" for state, text in terms.items()}

    def model(self):
        timing = {}
        if self.impulses:
            timing["impulses"] = {name: es.Impulse(**i) for name, i in self.impulses.items()}
        if self.t_start:
            timing["t_start"] = self.t_start
        return es.Model(
            name=self.name,
            drift=self.drift(),
            derived=self.derived,
            diffusion=self.diffusion,
            jumps={name: es.Jumps(**source) for name, source in self.jumps.items()},
            regimes=self.regimes and es.Regimes(**self.regimes),
            params=self.params | {name: es.Covariate(*c) for name, c in self.covariates.items()},
            initial=self.initial,
            infected=self.infected,
            auxiliary=self.auxiliary,
            bounds=self.bounds,
            period=self.period,
            t_end=self.t_end,
            **timing,
        )
