"""Pairs of questions whose answers must agree, and the selection that each seed takes."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from random import Random

import numpy as np

import episim as es

from . import measures, reference
from .draw import draw, is_pooled, shape_of
from .outcomes import attempt, judge
from .transforms import TRANSFORMS, without_noise

THEORY_RELATIONS, KERNEL_RELATIONS = 4, 2  # how many a model takes


@dataclass
class Relation:
    name: str
    first: Callable
    second: Callable
    models: tuple  # the descriptions that are asked about
    needs_kernel: bool = False
    symmetric: bool = False


@dataclass
class Result:
    seed: int
    relation: str
    outcome: str
    details: str
    seconds: float


def has_exponent(m):
    return bool(m.period) or not m.is_forced


def measures_for(m):
    """Return {name: measure} for those that the manual offers for this model."""
    steady = not (m.is_forced or m.regimes)
    offered = [
        (measures.paths, True),
        (measures.r0, len(m.infected) == 1 or not m.regimes),
        (measures.exponent, has_exponent(m)),
        (measures.simulated_exponent, has_exponent(m) and m.is_noisy),
        (measures.critical_value, has_exponent(m) and not (m.is_forced or m.may_cycle)),
        (measures.equilibria, steady),
        (measures.density, steady and len(m.states) == 1 and m.diffusion and not m.jumps),
    ]
    return {measure.__name__: measure for measure, applies in offered if applies}


def transformed(m, own, seed):
    for change, transform in TRANSFORMS.items():
        if change == "order" and len(m.states) == 1:
            continue
        other = transform(m, Random(f"{change} {shape_of(seed)}"), Random(f"{change} {seed}"))
        for name, measure in measures_for(m).items():
            if (change, name) == ("counter", "density"):
                continue
            sides = own[name], partial(measure, other)
            kernel = name in ("paths", "simulated_exponent")
            yield Relation(f"{change}: {name}", *sides, (m, other), kernel, symmetric=True)


def inside_a_sweep(m, own):
    for name, measure in measures_for(m).items():
        if name not in ("paths", "simulated_exponent"):
            swept = partial(measure, m, sweep="gamma")
            yield Relation(f"sweep: {name}", own[name], swept, (m,))

    bits = partial(measures.paths, m, fixed_step=True, share=0)
    yield Relation("sweep: paths", bits, partial(bits, sweep="beta"), (m,), True)
    for switch in [name for name in ("t_on", "t_pulse") if name in m.params][:1]:
        yield Relation("swept switch: paths", bits, partial(bits, sweep=switch), (m,), True)

    def first_part():
        return {x: (path[:, : measures.SAVES * 5 // 8 + 1], 0) for x, (path, _) in bits().items()}

    yield Relation("t_end: paths", first_part, partial(bits, end=5 / 8), (m,), True)


def between_methods(m):
    if not has_exponent(m):
        return
    sides = partial(measures.exponent, m), partial(measures.simulated_exponent, m)
    yield Relation("simulation: exponent", *sides, (m,), True)
    quiet = without_noise(m)

    def sign_of_r0():
        return {"sign": (np.sign(measures.ask(es.r0, quiet).item() - 1), 0)}

    def sign_of_exponent():
        return {"sign": (np.sign(measures.exponent(quiet)["exponent"][0]), 0)}

    if len(m.infected) == 1 or not m.is_forced:
        yield Relation("sign: r0", sign_of_r0, sign_of_exponent, (quiet,))


def against_scipy(m):
    m = without_noise(m)

    def paths():
        return {x: (path[None], 0) for x, path in reference.paths(m, measures.SAVES).items()}

    def exponent():
        return {"exponent": (reference.exponent(m), 10 * measures.EXACT * m.pace)}

    yield Relation("scipy: paths", partial(measures.paths, m), paths, (m,), True)
    if has_exponent(m):
        yield Relation("scipy: exponent", partial(measures.exponent, m), exponent, (m,))


def all_relations(seed):
    m = draw(seed)
    own = {name: partial(measure, m) for name, measure in measures_for(m).items()}
    return [
        *transformed(m, own, seed),
        *inside_a_sweep(m, own),
        *between_methods(m),
        *against_scipy(m),
    ]


def selected_relations(seed):
    """Relations that compile are chosen by the shape, so that its kernels are used again."""
    relations = all_relations(seed)
    theory = [relation for relation in relations if not relation.needs_kernel]
    m = draw(seed)
    is_slow = m.may_cycle or (
        m.period and (m.is_noisy or m.pulses)
    )  # their theory can take seconds
    count = 1 if is_slow else min(THEORY_RELATIONS, len(theory))
    chosen = Random(f"theory {seed}").sample(theory, count)
    if is_pooled(seed):
        compiled = [relation for relation in relations if relation.needs_kernel]
        chosen += Random(f"kernels {shape_of(seed)}").sample(compiled, KERNEL_RELATIONS)
    # Only independent answers catch an error that both sides of the other relations share.
    independent = ["scipy: exponent"] + ["scipy: paths"] * (is_pooled(seed) or seed % 20 == 1)
    names = {relation.name for relation in chosen} | set(independent)
    return [relation for relation in relations if relation.name in names]


answer = lru_cache(16)(attempt)  # several relations ask the same of the original model


def check(seed, relation):
    started = time.process_time()
    answers = answer(relation.first), attempt(relation.second)
    outcome, details = judge(*answers, symmetric=relation.symmetric)
    return Result(seed, relation.name, outcome, details, time.process_time() - started)
