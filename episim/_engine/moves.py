"""The ways in which a state moves over one stretch of time, or at one event."""

import math
from typing import NamedTuple

from episim._engine.elementary import is_finite
from episim._engine.paths import Paths, State
from episim._engine.schemes import STEP, brownian
from episim._engine.vector import Value, Variable, every, fma, minimum, select, some, when
from episim._model.expression import REGIME
from episim._model.marks import UNIFORMS


class Stretch(NamedTuple):
    """A length of time with its Brownian increments, and the forcing that is held over it."""

    length: Value
    increments: list[Value]
    forcing: dict[str, Value]

    @property
    def scope(self) -> dict[str, Value]:
        """The values under the names that a program's expressions use."""
        increments = {brownian(k).value: w for k, w in enumerate(self.increments)}
        return {STEP.value: self.length, **increments, **self.forcing}


def _moved(state: State, amount: Value, direction: State) -> State:
    return [fma(amount, d, x) for x, d in zip(state, direction, strict=True)]


def explicit_step(paths: Paths, stretch: Stretch) -> State:
    """Return x + f·h + the scheme's noise increment."""
    return paths.compute(paths.program.moved, paths.state, **stretch.scope)


def split_step(paths: Paths, stretch: Stretch) -> tuple[State, Value]:
    """Take half the drift, the noise, and half the drift; mask the lanes where that is sound.

    Each move adds a combination of f and the gₖ, or of their derivatives, so a total that the
    equations conserve is conserved to rounding.
    """
    stages: list[State] = []
    h = stretch.length * 0.5

    def slope(state: State) -> State:
        stages.append(state)
        return paths.compute(paths.program.drift, state, **stretch.forcing)

    def half_drift(state: State) -> State:  # Ralston's third-order Runge–Kutta method
        k1 = slope(state)
        k2 = slope(_moved(state, h * 0.5, k1))
        k3 = slope(_moved(state, h * 0.75, k2))
        mean = [fma(c, 2, fma(b, 1.5, a)) for a, b, c in zip(k1, k2, k3, strict=True)]
        return _moved(state, h * (2 / 9), mean)

    halfway = half_drift(paths.state)
    end = half_drift(paths.compute(paths.program.moved, halfway, **stretch.scope))
    inner = every(paths.inside(stage) for stage in [halfway, *stages[1:]])
    sound = Variable(inner & paths.inside(end, finite=True))
    singular = paths.flag(paths.program.is_singular)
    with when(singular, likely=False):
        # An inflow lifts a state off its bound to where root noise is at its fastest.
        (pace,) = paths.compute([paths.program.pace], halfway, **stretch.forcing)
        sound.set(sound.get() & ~(singular & (pace * stretch.length > 2)))
    return end, sound.get()


def _stop_at_bounds(
    paths: Paths, state: State, change: State, *, symmetric: bool = False
) -> tuple[State, Value]:
    """Follow `change` until the first bound; also mask the lanes where that cut it short.

    One factor shortens all components, which keeps conserved totals. `symmetric` shortens the
    opposite change alike, so that noise keeps a mean of zero.
    """
    share = paths.number(1)
    for x, d, low, high in zip(state, change, *paths.bounds(), strict=True):
        room = minimum(x - low, high - x) if symmetric else select(d < 0, x - low, high - x)
        share = minimum(share, room / abs(d))
    cut = share < 1
    # The slight excess and the clamp make rounding land on the bound, not beside it.
    return paths.clamp(_moved(state, select(cut, share * (1 + 2.0**-50), 1), change)), cut


def boundary_step(paths: Paths, stretch: Stretch) -> tuple[State, Value]:
    """Take an Euler step that stops at the bounds, for where the equation itself reaches one."""
    program, start = paths.program, paths.state
    drift = paths.compute(program.drift, start, **stretch.forcing)
    # A state that is pushed against its bound rests there, and does not hold the others back.
    resting = [
        ((x <= low) & (f < 0)) | ((x >= high) & (f > 0))
        for x, f, low, high in zip(start, drift, *paths.bounds(), strict=True)
    ]
    change = [select(rests, 0, f * stretch.length) for rests, f in zip(resting, drift, strict=True)]
    state, cut = _stop_at_bounds(paths, start, change)
    for column, w in zip(program.columns, stretch.increments, strict=True):
        change = [g * w for g in paths.compute(column, state, **stretch.forcing)]
        state, noise_cut = _stop_at_bounds(paths, state, change, symmetric=True)
        cut = cut | noise_cut
    return state, cut | some(resting)


def judge_explicit(paths: Paths, state: State, lanes: Value | None = None) -> None:
    """Accept an unguarded step, and flag the paths that it takes out of bounds.

    They keep the value that the formula gave, unless the equation itself reaches the bound.
    """
    paths.move_to(state, lanes)
    outside = ~paths.inside(state) if lanes is None else ~paths.inside(state) & lanes
    with when(outside, likely=False):
        stops = outside & paths.flag(paths.program.is_singular) & every(map(is_finite, state))
        paths.move_to(paths.clamp(state), stops)
        paths.mark("repaired", stops)
        paths.mark("failed", outside & ~stops)


def fail(paths: Paths, lanes: Value) -> None:
    """End some paths, which are NaN from here on."""
    paths.move_to([paths.number(math.nan)] * len(paths.program.states), lanes)
    paths.mark("failed", lanes)


def fire(paths: Paths, index: int, lanes: Value, time: Value) -> None:
    """Let one of the program's events happen in some lanes, and wind up its clock again."""
    event, stream = paths.program.events[index], paths.mark_streams[index]
    roots = event.effect if event.regime is None else (event.regime,)
    draws = {u: stream.uniform(lanes) for u in UNIFORMS if any(u in root.names for root in roots)}
    start = paths.state
    values = paths.compute(roots, start, **draws, **paths.forcing(time))
    paths.clocks[index].wind(lanes)
    if event.regime is not None:
        paths.registers[REGIME].set(values[0], lanes)
        paths.refresh()
        return
    landed = [Variable(x + change) for x, change in zip(start, values, strict=True)]
    outside = lanes & ~paths.inside([x.get() for x in landed])
    with when(outside, likely=False):
        stopped, cut = _stop_at_bounds(paths, start, values)
        outside = outside & cut & paths.inside(start)
        for x, value in zip(landed, stopped, strict=True):
            x.set(value, outside)
        paths.mark("repaired", outside)
    paths.move_to([x.get() for x in landed], lanes)
