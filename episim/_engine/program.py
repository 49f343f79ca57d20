"""Equations lowered to what a kernel computes.

Everything that is constant along a path is lifted out as a numbered coefficient, and worked out
in NumPy. A program therefore holds only the shape of the equations: other parameter values, and
other names, reuse the compiled kernel.
"""

import hashlib
from collections.abc import Iterable
from typing import NamedTuple

from episim._engine.schemes import STEP, Scheme
from episim._model.equations import Equations, Vector
from episim._model.marks import UNIFORMS, pick
from episim._symbolic.calculus import collect, derivative
from episim._symbolic.expression import (
    COMPARISONS,
    CONDITIONS,
    INFINITY,
    MARK,
    ONE,
    REGIME,
    TIME,
    ZERO,
    Expr,
    call,
    choose,
    fold,
    largest,
    lookup,
    nodes,
    number,
    substitute,
    symbol,
    total,
    where,
)
from episim._symbolic.pieces import INSIDE, hold_switches

LANES = 8  # paths that advance together

# The infected block is held at or above 2^STORED_EXPONENT, where its equations are linear to
# rounding and cubes are still normal numbers. Any other value below 2^FLUSH_EXPONENT is zero.
STORED_EXPONENT, FLUSH_EXPONENT = -300, -900
# Infected states are stored times a power of two, and this undoes it.
UNSCALE = "$unscale"
# Facts about each parameter set, which `Program.inputs` needs beside the parameters.
IS_LINEAR, IS_SINGULAR = "$is_linear", "$is_singular"
# The largest step × rate that a guarded scheme takes without subdividing.
DRIFT_LIMIT, NOISE_LIMIT = 0.6, 0.1
# Lower under root noise, where rejecting the steps that cross the bound would raise the mean.
SINGULAR_NOISE_LIMIT = 0.025


class Event(NamedTuple):
    """Something that happens at Poisson times: a jump, or a switch to `regime`."""

    stream: int
    rate: Expr
    effect: Vector = ()
    regime: Expr | None = None


class Wall(NamedTuple):
    """A bound on which the noise of a state may not vanish, so that paths are reflected there."""

    state: int
    is_upper: bool
    noises: Vector  # each Brownian motion's effect on the state there
    direction: Vector  # of the reflection, for each unit that the state moves


def local_rates(states: Iterable[str], drift: Vector, columns: Iterable[Vector]) -> Vector:
    """Return max |∂fᵢ/∂xᵢ| and max Σₖ (∂gᵢₖ/∂xᵢ)², which say how fast a state changes."""
    names = list(states)
    slopes = [[derivative(g, x) for g, x in zip(column, names, strict=True)] for column in columns]
    return (
        largest(call("abs", derivative(f, x)) for f, x in zip(drift, names, strict=True)),
        largest(total(slope[i] * slope[i] for slope in slopes) for i in range(len(names))),
    )


class Program:
    """One model under one scheme.

    Its expressions use `$x<i>` for states, `$c<k>` for `inputs[k]`, `$f<k>` for `forcing[k]`,
    `$h` and `$w<k>` for the step and its Brownian increments, and `$u<k>` for uniform draws.
    Forcing may use `$inside`, a time within the present piece, and `$table<k>` for `lookups[k]`.
    """

    def __init__(self, equations: Equations, scheme: Scheme, saves_between_steps: bool) -> None:
        self.scheme = scheme
        self.saves_between_steps = saves_between_steps  # doubles the code, so only on request
        self.states = tuple(f"$x{i}" for i in range(len(equations.states)))
        self.infected = tuple(map(equations.states.index, equations.infected))
        self.regime_count = equations.regime_count
        self.switches = bool(equations.generator)
        self.equations = equations
        self._inputs: dict[Expr, Expr] = {}
        self._forcing: dict[Expr, Expr] = {}
        self._lookups: dict[Expr, Expr] = {}
        self._lifted: dict[Expr, Expr] = {}
        self._expressions: list[Expr] = []

        drift = self._in_stored_states(equations.drift_between_jumps)
        columns = [self._in_stored_states(column) for column in equations.brownian_columns]
        self.drift = self._lift_all(map(self._collected, drift))
        self.columns = tuple(map(self._lift_all, columns))
        # The state after the noise, and in an unguarded scheme after the drift as well.
        parts = zip(self.states, drift, scheme.increment(self.states, columns), strict=True)
        moved = (symbol(x) + (ZERO if scheme.guarded else STEP * f) + g for x, f, g in parts)
        self.moved = self._lift_all(map(self._collected, moved))
        drift_rate, noise_rate = local_rates(self.states, drift, columns)
        noise_limit = where(call(">", symbol(IS_SINGULAR), 0), SINGULAR_NOISE_LIMIT, NOISE_LIMIT)
        pace = call("max", drift_rate * (1 / DRIFT_LIMIT), noise_rate * (1 / noise_limit))
        self.pace = self._lift(pace if scheme.guarded else ZERO)  # steps needed per unit of time
        self.events = tuple(self._events())
        effects = (self._in_stored_states(train.effect) for train in equations.impulses)
        # An impulse reads its conditions at its own instant, not on the piece that follows.
        self.impulses = tuple(tuple(map(self._lift_unheld, effect)) for effect in effects)
        self.has_pieces = equations.depends_on_time
        # For each state, those that act on it, itself included.
        self.upstream = tuple(
            frozenset(map(equations.states.index, equations.upstream([state])))
            for state in equations.states
        )
        self.state_switches = self._lift_all(self._state_switches(drift) if scheme.guarded else ())
        self.walls = tuple(self._walls(columns)) if scheme.guarded else ()
        self.lower, self.upper = self._lift_all(equations.lower), self._lift_all(equations.upper)
        self.is_linear, self.is_singular = self._lift_all(map(symbol, [IS_LINEAR, IS_SINGULAR]))
        self.inputs, self.forcing = tuple(self._inputs), tuple(self._forcing)
        self.lookups = tuple(self._lookups)
        self.fingerprint = self._fingerprint()

    @property
    def streams(self) -> list[int]:
        """Number the streams: Brownian motions, the bridge, then each event's waits and marks.

        Each kind counts by itself, so taking the jumps out leaves the Brownian paths alone.
        """
        events = [event.stream + part for event in self.events for part in (0, 1)]
        return [*range(0, 4 * len(self.columns), 4), 1, *events]

    @property
    def registers(self) -> list[str]:
        """Name the float64 values that make up a path's state."""
        clocks = [f"{part}{k}" for k in range(len(self.events)) for part in ("clock", "spare")]
        piece = ["next_piece", *self.piece_columns] if self.has_pieces else []
        return [*self.states, "scale", REGIME, "repaired", "failed", *clocks, *piece]

    @property
    def piece_columns(self) -> list[str]:
        """Name what the kernel is told of each piece of time."""
        tables = [f"$table{k}" for k in range(len(self.lookups))]
        return ["piece_end", INSIDE, *tables, *(f"impulse{k}" for k in range(len(self.impulses)))]

    @property
    def output_count(self) -> int:
        """Count the saved variables: states, then log of the infected and the regime, if any."""
        return len(self.states) + bool(self.infected) + self.switches

    def is_signed(self, state: int) -> bool:
        """Tell whether a state has no lower bound."""
        return self.lower[state] is -INFINITY

    def _collected(self, body: Expr) -> Expr:
        """Merge like terms, such as a death rate and a compensator, to save operations."""
        return collect(body, [*self.states, UNSCALE])

    def _in_stored_states(self, vector: Vector) -> Vector:
        """Let infected equations, which are linear when tiny, run on the rescaled values."""
        stored = dict(zip(self.equations.states, map(symbol, self.states), strict=True))
        true = stored | {name: stored[name] * symbol(UNSCALE) for name in self.equations.infected}
        return tuple(
            substitute(entry, stored if i in self.infected else true)
            for i, entry in enumerate(vector)
        )

    def _events(self) -> Iterable[Event]:
        for k, source in enumerate(self.equations.jumps):
            law = source.law
            effect = [substitute(entry, {MARK: law.draw}) for entry in source.effect]
            effect = [law.keep * entry for entry in self._in_stored_states(tuple(effect))]
            yield Event(4 * k + 6, self._lift(source.rate * law.clock), self._lift_all(effect))
        if self.switches:
            rows = list(enumerate(self.equations.generator))
            exits = [
                choose(symbol(REGIME), (ZERO if i == j else row[j] for i, row in rows))
                for j in range(self.regime_count)
            ]
            targets = [number(j) for j in range(self.regime_count)]
            target = pick(symbol(UNIFORMS[0]) * total(exits), exits, targets)
            yield Event(2, self._lift(total(exits)), regime=self._lift(target))

    def _state_switches(self, drift: Vector) -> Iterable[Expr]:
        """Yield the parts of the drift that jump when a state passes some level."""
        for node in nodes(Expr("all", drift)):
            if node.uses(self.states) and node.op in (*COMPARISONS, "floor"):
                yield where(node, 1, 0) if node.op in COMPARISONS else node

    def _walls(self, columns: list[Vector]) -> Iterable[Wall]:
        """Reflect along the covariance, which keeps totals, but move only the states downstream."""
        for is_upper, bounds in ((False, self.equations.lower), (True, self.equations.upper)):
            for i, (state, bound) in enumerate(zip(self.states, bounds, strict=True)):
                if bound in (INFINITY, -INFINITY):
                    continue
                noises = [substitute(column[i], {state: bound}) for column in columns]
                variance = total(noise * noise for noise in noises)
                if variance is ZERO:
                    continue
                direction = [ZERO] * len(self.states)
                for j in (j for j, sources in enumerate(self.upstream) if i in sources):
                    others = [substitute(column[j], {state: bound}) for column in columns]
                    direction[j] = total(map(Expr.__mul__, others, noises)) / variance
                direction[i] = ONE
                yield Wall(i, is_upper, self._lift_all(noises), self._lift_all(direction))

    def _lift_all(self, vector: Iterable[Expr]) -> Vector:
        return tuple(map(self._lift, vector))

    def _lift(self, root: Expr) -> Expr:
        return self._lift_unheld(hold_switches(root, TIME, [*self.states, *UNIFORMS]))

    def _lift_unheld(self, root: Expr) -> Expr:
        """Replace constant subtrees by inputs, and those that vary only with t by forcing."""

        def is_constant(node: Expr) -> bool:
            return node.op not in CONDITIONS and all(
                name in (IS_LINEAR, IS_SINGULAR) or not (name.startswith("$") or name == TIME)
                for name in node.names
            )

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node in (ZERO, ONE, INFINITY, -INFINITY):
                return node
            if is_constant(node):
                return self._inputs.setdefault(node, symbol(f"$c{len(self._inputs)}"))
            if node.op == "lookup":
                key = lookup(node.value[0], symbol(INSIDE))
                return self._lookups.setdefault(key, symbol(f"$table{len(self._lookups)}"))
            if node.op == "^" and node.args[1].op == "number":
                args[1] = node.args[1]  # a known power can be multiplied out
            return Expr(node.op, tuple(args), node.value)

        def is_forcing(node: Expr) -> bool:
            others = [name for name in node.names if not name.startswith("$c")]
            is_timed = all(name in (TIME, INSIDE) or name.startswith("$table") for name in others)
            return bool(others) and is_timed and node.op not in CONDITIONS

        def visit_forcing(node: Expr, args: list[Expr]) -> Expr:
            if is_forcing(node):
                return self._forcing.setdefault(node, symbol(f"$f{len(self._forcing)}"))
            return Expr(node.op, tuple(args), node.value)

        lifted = fold(root, visit, is_leaf=is_constant, known=self._lifted)
        self._expressions.append(fold(lifted, visit_forcing, is_leaf=is_forcing))
        return self._expressions[-1]

    def _fingerprint(self) -> str:
        listed = nodes(Expr("all", (*self._expressions, *self.forcing)))
        position = {node: k for k, node in enumerate(listed)}
        trees = [(node.op, node.value, [position[arg] for arg in node.args]) for node in listed]
        method = self.scheme.name, self.saves_between_steps
        layout = self.registers, self.streams, self.infected, self.regime_count, len(self.inputs)
        bounds = [sorted(sources) for sources in self.upstream], [wall[:2] for wall in self.walls]
        return hashlib.sha256(repr((method, layout, bounds, trees)).encode()).hexdigest()
