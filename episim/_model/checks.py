"""Checks of a model that need no parameter values."""

from __future__ import annotations

import difflib
import re
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from episim._errors import EpisimError, unknown
from episim._model import fields
from episim._symbolic.evaluate import evaluate
from episim._symbolic.expression import MARK, REGIME, TIME, Expr, call, nodes, total
from episim._symbolic.parser import CONSTANTS, UNDEFINED, is_name, parse

if TYPE_CHECKING:
    from episim._model.equations import Equations
    from episim._model.model import Model

MAX_STATES = 200
MAX_NOISES = 400
MAX_IMPULSES = 100
MAX_OPERATIONS = 50_000
DAYS = {
    "second": 1 / 86400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1.0,
    "week": 7.0,
    "month": 365.25 / 12,
    "year": 365.25,
}
# Dimensions and variables of every simulation.
_DIMENSIONS = ("time", "model", "parameter", "seed", "bin")
RESERVED = (TIME, REGIME, UNDEFINED, *_DIMENSIONS, "log_infected", "repaired", "failed")


def time_unit(value: Any, place: str) -> str:
    """Check a unit of time, and put it in the singular so that xarray does not decode it."""
    unit = fields.text(value, place).strip().lower().removesuffix("s")
    if unit not in DAYS:
        raise unknown("time unit", value, DAYS)
    return unit


def check_end(t_end: Any, t_start: float) -> float:
    """Check the time at which a run ends."""
    end = fields.real(t_end, "t_end")
    if end <= t_start:
        raise EpisimError(
            f"The value of t_end is {end:.10g}, and the run starts at {t_start:.10g}. Give a later "
            "time: t_end is a time, not a length."
        )
    return end


def check_model(model: Model) -> None:
    """Refuse a model whose parts do not fit together."""
    if not re.fullmatch(r"[^\x00-\x1f\x7f-\x9f]{1,200}", model.name) or model.name.isspace():
        raise EpisimError(f"The model's name is {model.name!r}. Give one short line of text.")
    fields.whole(len(model.drift), "the number of states in `drift`", 1, MAX_STATES)
    fields.whole(len(model.diffusion) + len(model.jumps), "the number of noises", 0, MAX_NOISES)
    fields.whole(len(model.impulses), "the number of impulses", 0, MAX_IMPULSES)
    for t_end in (model.t_end, *(example.t_end for example in model.examples.values())):
        if t_end is not None:
            check_end(t_end, model.t_start)
    _check_names(model)
    _check_state_keys(model)
    equations = model._equations
    if len(nodes(total(body for _, body in equations.coefficients()))) > MAX_OPERATIONS:
        raise EpisimError(f"The equations exceed {MAX_OPERATIONS:,} operations. Simplify them.")
    _check_dependence(model, equations)
    _check_parameter_keys(model, equations)
    _check_criteria(model, equations)
    for requirement, holds in requirements(equations).items():
        if not holds.names and not evaluate(holds, {}):
            raise EpisimError(f"In {model.name}, {requirement}. Change its numbers.")


def requirements(equations: Equations) -> dict[str, Expr]:
    """Return the conditions that make any model's rates, laws and bounds meaningful."""
    found = {}
    for source in equations.jumps:
        found[f"the rate of jumps {source.name} must be 0 or more"] = call(">=", source.rate, 0)
        found |= {f"{text} (jumps {source.name})": c for text, c in source.law.checks.items()}
    for i, row in enumerate(equations.generator):
        for j, rate in enumerate(row):
            if i != j:
                found[f"entry [{i}][{j}] of the generator must be 0 or more"] = call(">=", rate, 0)
        balanced = call("<=", call("abs", total(row)), 1e-9 * call("abs", row[i]))
        found[f"row {i} of the generator must sum to zero"] = balanced
    for state, low, high in zip(equations.states, equations.lower, equations.upper, strict=True):
        found[f"the lower bound of {state} must be below its upper bound"] = call("<", low, high)
    for train in equations.impulses:
        if train.interval is not None:
            found[f"`every` of impulse {train.name} must be positive"] = call(
                ">", train.interval, 0
            )
    if equations.period is not None:
        found["the period must be positive"] = call(">", equations.period, 0)
    return found


def _check_names(model: Model) -> None:
    switched = model.regimes.values if model.regimes else {}
    defined = [*model.drift, *model.params, *model.derived, *switched]
    for name in (*defined, *model.criteria, *model.theorems):
        if not is_name(name) or len(name) > 100:
            raise EpisimError(
                f"{name!r} cannot be a name. Use up to 100 letters, digits and underscores, "
                "starting with a letter."
            )
        if name in RESERVED:
            raise EpisimError(f"The name {name!r} is reserved. Choose another, such as {name}_.")
    for name, count in Counter([*defined, *model.criteria, *model.theorems]).items():
        if count > 1:
            raise EpisimError(
                f"{name!r} is defined twice among the states, params, derived, regime values, "
                "criteria and theorems. Keep one, or rename the other."
            )
    if "z" in defined and any(j.mark or j.measure for j in model.jumps.values()):
        raise EpisimError("z is the mark of this model's jumps. Give your own z another name.")


def _check_state_keys(model: Model) -> None:
    keyed: dict[str, Iterable[str]] = {
        name: getattr(model, name) for name in ("infected", "auxiliary", "initial", "bounds")
    }
    keyed |= {f"diffusion.{name}": column for name, column in model.diffusion.items()}
    keyed |= {f"the effect of jumps {name}": j.effect for name, j in model.jumps.items()}
    keyed |= {f"the effect of impulse {name}": i.effect for name, i in model.impulses.items()}
    keyed |= {f"examples.{name}.initial": e.initial for name, e in model.examples.items()}
    keyed |= {f"theorems.{name}": (*t.lower, *t.upper) for name, t in model.theorems.items()}
    for place, names in keyed.items():
        for name in names:
            if name not in model.drift:
                raise unknown("state", name, model.drift, f"in {place}")
    for name in model.new_infections.keys() - set(model.infected):
        raise unknown("infected state", name, model.infected, "in new_infections")
    if len(set(model.infected)) < len(model.infected):
        raise EpisimError("A state is listed twice in `infected`. List each once.")


def _check_dependence(model: Model, equations: Equations) -> None:
    def forbid(place: str, body: Expr, names: Iterable[str], mend: str) -> None:
        for name in sorted(body.names.intersection(names)):
            shown = "the mark z" if name == MARK else name
            raise EpisimError(f"{place[0].upper()}{place[1:]} cannot depend on {shown}. {mend}")

    states, fixed = equations.states, (TIME, REGIME, MARK)
    for place, body in equations.coefficients():
        if not place.startswith("the effect of jumps"):
            forbid(place, body, [MARK], "Use z only in the effect of jumps.")
    for name in model.params.keys() & equations.definitions.keys():
        forbid(f"parameter {name}", equations.definitions[name], states, "Move it to `derived`.")
    for source, given in zip(equations.jumps, model.jumps.values(), strict=True):
        place = f"jumps {source.name}"
        forbid(f"the rate of {place}", source.rate, states, "Put states in the effect.")
        law = source.law.draw + source.law.clock + source.law.keep
        forbid(f"the law of {place}", law, [*states, TIME, MARK], "Put that in the effect.")
        uses_z = any(effect.uses([MARK, "z"]) for effect in source.effect)
        if uses_z and not (given.mark or given.measure) and "z" not in (*states, *model.params):
            raise EpisimError(f"The effect of {place} uses z. Give its law with mark=.")
    for train in equations.impulses:
        for time in filter(None, (*train.times, train.interval)):
            place = f"the times of impulse {train.name}"
            forbid(place, time, [*states, *fixed], "Use constant parameters.")
    for row in equations.generator:
        for rate in row:
            forbid("the generator", rate, [*states, REGIME], "Use parameters and t only.")
    for state, low, high in zip(states, equations.lower, equations.upper, strict=True):
        for end in (low, high):
            forbid(f"a bound of {state}", end, [*states, *fixed], "Use constant parameters.")
    for state, start in equations.initial.items():
        forbid(f"the initial value of {state}", start, fixed, "Use constant parameters.")
    if equations.period is not None:
        forbid("the period", equations.period, [*states, *fixed], "Use constant parameters.")
    if not model.regimes:
        for place, body in equations.coefficients():
            forbid(place, body, [REGIME], "That name is reserved for models with `regimes`.")


def _check_parameter_keys(model: Model, equations: Equations) -> None:
    for name in set(equations.inputs).intersection(RESERVED):
        hint = "Write t for time." if name == "time" else "Choose another."
        raise EpisimError(f"The name {name!r} is reserved. {hint}")
    # A parameter may wait for its value until a run, but not beside a near twin that is unused.
    unused = [
        k for k, v in model.params.items() if k not in equations.inputs and isinstance(v, float)
    ]
    for name in equations.inputs:
        if name not in model.params and difflib.get_close_matches(name, unused, cutoff=0.7):
            raise unknown(
                "name", name, [*unused, *model.states], f"in the equations of {model.name}"
            )
    keyed = {f"examples.{name}.params": e.params for name, e in model.examples.items()}
    switched = model.regimes.values if model.regimes else {}
    for place, names in (*keyed.items(), ("ranges", model.ranges.keys() - switched.keys())):
        for name in names:
            if name not in equations.parameters:
                raise unknown("parameter", name, equations.parameters, f"in {place}")


def _check_criteria(model: Model, equations: Equations) -> None:
    formulas = [(f"criteria.{name}", body) for name, body in model.criteria.items()]
    formulas += [("requires", body) for body in model.requires.values()]
    formulas += [("ranges", end or 0.0) for ends in model.ranges.values() for end in ends]
    for name, theorem in model.theorems.items():
        bodies = (*theorem.hypotheses, *theorem.lower.values(), *theorem.upper.values())
        formulas += [(f"theorems.{name}", body) for body in bodies]
        if theorem.repairs and theorem.repairs not in model.theorems:
            raise unknown("theorem", theorem.repairs, model.theorems, f"in theorems.{name}.repairs")
    known = [*model.criteria, *equations.parameters, *model.states, *equations.definitions]
    for place, body in formulas:
        names = parse(body, place, criterion=True).names
        for name in sorted(names.difference(known, CONSTANTS, [TIME, REGIME, UNDEFINED, "z"])):
            raise unknown("name", name, known, f"in {place}")
    for label, example in model.examples.items():
        for name in example.printed.keys() - model.criteria.keys():
            raise unknown("criterion", name, model.criteria, f"in examples.{label}.printed")
