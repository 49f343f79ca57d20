"""The invasion exponent without simulation, where the structure of the equations allows."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from episim._engine.probing import infected_terms
from episim._model.calculus import derivative, jacobian
from episim._model.evaluate import Evaluator, evaluate, evaluate_all
from episim._model.expression import (
    CONDITIONS,
    ONE,
    REGIME,
    TIME,
    ZERO,
    Expr,
    call,
    nodes,
    substitute,
    symbol,
    total,
)
from episim._model.formulas import constant_scope, over_period, regime_mean
from episim._theory.disease_free import movers
from episim._theory.field import as_matrices, leading_eigenvalue
from episim._theory.line import Line, Y, chart, line_of_state, stationary_mean
from episim._theory.linear import Linearisation, Matrix

CLOSED_FORM, QUADRATURE, SIMULATION = "closed form", "quadrature", "simulation"
_KINKS = (*CONDITIONS, "min", "max", "abs", "floor")


def exact_exponent(linear: Linearisation) -> tuple[np.ndarray, np.ndarray]:
    """Return the exponent, NaN where it takes simulation, and the method of each set."""
    size, infected = linear.case.size, linear.free.infected
    exponent, by_quadrature = np.full(size, -np.inf), np.zeros(size, bool)
    # min(E, I) or E·I/(E + I) scale with the infection, but are no matrix times it.
    is_matrix = not any(
        node.op in _KINKS and all(arg is ZERO or arg.uses(infected) for arg in node.args)
        for term in infected_terms(linear.equations)
        for node in nodes(term)
        if len(infected) > 1
    )
    for block in linear.blocks():
        value = np.full(size, np.nan)
        solver = _Block(linear, block)
        for method, applies, solve in solver.methods():
            sets = np.flatnonzero(applies & linear.free.valid & np.isnan(value) & is_matrix)
            if sets.size:
                value[sets] = solve(sets)
                by_quadrature[sets] |= (method == QUADRATURE) & ~np.isnan(value[sets])
        exponent = np.maximum(exponent, value)
    methods = np.where(by_quadrature, QUADRATURE, CLOSED_FORM)
    return exponent, np.where(np.isnan(exponent), SIMULATION, methods)


def _is_polynomial(bodies: Iterable[Expr], names: Sequence[str], degree: int) -> bool:
    bodies = list(bodies)
    if any(node.op in _KINKS and node.uses(names) for body in bodies for node in nodes(body)):
        return False
    for _ in range(degree):
        bodies = list(dict.fromkeys(jacobian(bodies, names)))
    return not any(body.uses(names) for body in bodies)


def _varies(bodies: Iterable[Expr], names: Sequence[str] = (TIME, REGIME)) -> bool:
    return any(body.uses(names) for body in bodies)


class _Block:
    """The ways to find the growth rate of one group of infected states."""

    def __init__(self, linear: Linearisation, states: list[str]) -> None:
        self.linear, self.states, self.equations = linear, states, linear.equations
        self.values = linear.case.values | linear.free.state
        self.drivers = linear.drivers
        self.growth = linear.growth({states[0]: ONE})

    def _take(self, sets: np.ndarray) -> dict[str, np.ndarray]:
        return {name: column[sets] for name, column in self.values.items()}

    def _average(self, bodies: Iterable[Expr], sets: np.ndarray) -> np.ndarray:
        means = [regime_mean(self.equations, over_period(self.equations, b)) for b in bodies]
        return evaluate_all(means, constant_scope(self.equations, self._take(sets)))

    def _entries(self, matrix: Matrix) -> list[Expr]:
        return [matrix[a, b] for a in self.states for b in self.states]

    def methods(self) -> Iterator[tuple[str, np.ndarray | bool, Callable[..., np.ndarray]]]:
        """Yield (method, the sets that it applies to, its function of those), best first."""
        linear, equations = self.linear, self.equations
        rests = linear.rests()
        driving = [substitute(b, linear.absent) for s in self.drivers for b in movers(equations, s)]
        driving += [j.rate + j.law.draw for j in equations.jumps if self._shakes(j.effect)]
        if len(self.states) == 1:
            yield CLOSED_FORM, rests, lambda sets: self._average([self.growth], sets)[0]
            if _varies(driving) or not self.drivers:
                return
            is_affine = len(self.drivers) <= 12 and _is_polynomial(driving, self.drivers, 1)
            if is_affine and _is_polynomial([self.growth], self.drivers, 2):
                yield CLOSED_FORM, True, self._from_moments
            for state in self.drivers if not _varies([self.growth]) else ():
                others = [other for other in self.drivers if other != state]
                moved = linear.scope | {state: linear.scope[state] * 1.37 + 1e-3}
                still = [linear.row(equations.mean_drift, s) for s in others]
                alone = linear.vanishes([*still, *linear.shakers(others)], moved)
                yield QUADRATURE, alone, lambda sets, state=state: self._over_driver(state, sets)
            return

        random = [*linear.noises, *({k: j.rate * e for k, e in m.items()} for j, m in linear.jumps)]
        first = self.states[0]
        # Noise that multiplies every state alike only adds a scalar term.
        uniform = rests & linear.vanishes(
            matrix[a, b] - (matrix[first, first] if a == b else ZERO)
            for matrix in random
            for a in self.states
            for b in self.states
        )
        drift = self._entries(linear.drift)
        if not _varies(drift):
            yield CLOSED_FORM, uniform, self._from_eigenvalue
        elif not _varies(drift, [REGIME]):
            yield QUADRATURE, uniform, self._from_monodromy
        entries = [*drift, *(e for matrix in random for e in self._entries(matrix))]
        if len(self.states) == 2 and not _varies(
            [*entries, *(j.law.draw for j in equations.jumps)]
        ):
            yield QUADRATURE, rests, self._over_ratio

    def _shakes(self, effect: Sequence[Expr]) -> bool:
        return any(self.linear.row(tuple(effect), state) is not ZERO for state in self.drivers)

    def _from_moments(self, sets: np.ndarray) -> np.ndarray:
        """Average a quadratic growth rate over affine drivers, whose moments are known."""
        linear, names, count = self.linear, self.drivers, len(self.drivers)
        values = self._take(sets)
        drift = [linear.row(self.equations.mean_drift, state) for state in names]
        slope = as_matrices(evaluate_all(jacobian(drift, names), values), count)
        # The covariance C solves J·C + C·Jᵀ + Σ G·C·Gᵀ + Σ g·gᵀ = 0, with G the slope of g.
        sources = [(lambda body: body, column) for column in self.equations.diffusion.values()]
        sources += [(j.integrate, j.effect) for j in self.equations.jumps]

        def summed(a: str, b: str, of_a: str | None = None, of_b: str | None = None) -> Expr:
            def factor(vector: tuple[Expr, ...], state: str, by: str | None) -> Expr:
                return (
                    derivative(linear.row(vector, state), by) if by else linear.row(vector, state)
                )

            return total(add(factor(v, a, of_a) * factor(v, b, of_b)) for add, v in sources)

        pairs = [(a, b) for a in names for b in names]
        forcing = evaluate_all([summed(*pair) for pair in pairs], values).T
        coupling = evaluate_all([summed(*p, *q) for p in pairs for q in pairs], values)
        eye = np.eye(count)
        operator = (
            as_matrices(coupling, count**2) + np.kron(slope, eye[None]) + np.kron(eye[None], slope)
        )

        hessian = jacobian(jacobian([self.growth], names), names)
        level, *rows = self._average([self.growth, *hessian], sets)
        curvature = np.transpose(rows)
        # Only the second moments that the noise reaches matter for finiteness.
        reached = forcing != 0
        for _ in range(count**2):
            reached = reached | ((operator != 0) @ reached[..., None])[..., 0]
        operator = np.where(reached[:, :, None] & reached[:, None, :], operator, -np.eye(count**2))
        finite = leading_eigenvalue(operator) < 0
        safe = np.where(finite[:, None, None], operator, -np.eye(count**2))
        covariance = np.linalg.solve(safe, -forcing[..., None])[..., 0]
        result = level + (curvature * covariance).sum(axis=1) / 2
        is_curved = (curvature * reached != 0).any(axis=1)
        falls = (curvature <= 0).all(axis=1) & (reached.sum(axis=1) == 1)
        result = np.where(
            finite, result, np.where(is_curved, np.where(falls, -np.inf, np.nan), level)
        )
        return np.where(leading_eigenvalue(slope) < 0, result, np.nan)

    def _over_driver(self, state: str, sets: np.ndarray) -> np.ndarray:
        """Average the growth rate over the stationary law of the one driver that is noisy."""
        linear, equations, values = self.linear, self.equations, self._take(sets)
        i = equations.states.index(state)
        mapping = chart(symbol(state), equations.lower[i], equations.upper[i], values)
        noises = [linear.row(column, state) for column in equations.diffusion.values()]
        jumps = [(source, linear.row(source.effect, state)) for source in equations.jumps]
        line = line_of_state(state, mapping, linear.row(equations.drift, state), noises, jumps)
        growth = linear.growth({self.states[0]: ONE}, by_rule=True)
        return stationary_mean(line, substitute(growth, {state: mapping.state}), values)

    def _scalar_part(self, sets: np.ndarray) -> np.ndarray:
        first = self.states[0]
        return self._average([self.growth - self.linear.drift[first, first]], sets)[0]

    def _from_eigenvalue(self, sets: np.ndarray) -> np.ndarray:
        entries = evaluate_all(self._entries(self.linear.drift), self._take(sets))
        return leading_eigenvalue(as_matrices(entries, len(self.states))) + self._scalar_part(sets)

    def _from_monodromy(self, sets: np.ndarray) -> np.ndarray:
        """Return the Floquet exponent, from midpoint products extrapolated to a step of zero."""
        from scipy.linalg import expm

        values, count = self._take(sets), len(self.states)
        period = evaluate(self.equations.period or ONE, values) * np.ones(len(sets))
        entries = Evaluator(self._entries(self.linear.drift))

        def floquet(steps: int) -> np.ndarray:
            product, logged = np.eye(count), np.zeros(len(sets))
            for k in range(steps):
                matrices = as_matrices(entries(values | {TIME: (k + 0.5) / steps * period}), count)
                product = expm(matrices * (period / steps)[:, None, None]) @ product
                scale = np.abs(product).max(axis=(1, 2))
                product, logged = product / scale[:, None, None], logged + np.log(scale)
            return (logged + np.log(np.abs(np.linalg.eigvals(product)).max(axis=1))) / period

        coarse, previous = floquet(64), np.nan
        for steps in (128, 256, 512, 1024, 2048, 4096):
            fine = floquet(steps)
            estimate = fine + (fine - coarse) / 3
            agrees = np.abs(estimate - previous) <= 1e-7 * np.maximum(np.abs(estimate), 1 / period)
            if agrees.all():
                break
            coarse, previous = fine, estimate
        return np.where(agrees, estimate + self._scalar_part(sets), np.nan)

    def _over_ratio(self, sets: np.ndarray) -> np.ndarray:
        """Average over y = log(y₁/y₂), which for two states is a process of its own."""
        linear, (a, b) = self.linear, self.states

        def per_head(matrix: Matrix) -> tuple[Expr, Expr]:
            ratio = call("exp", Y)
            return matrix[a, a] + matrix[a, b] / ratio, matrix[b, b] + matrix[b, a] * ratio

        first, second = per_head(linear.drift)
        noises = [per_head(matrix) for matrix in linear.noises]
        mean = first - second - total(p * p - q * q for p, q in noises) / 2
        jumps = []
        for source, matrix in linear.jumps:
            p, q = per_head(matrix)
            size = call("log1p", p) - call("log1p", q)
            compensator = p - q if source.compensated else ZERO
            mean += source.rate * source.measure.integrate_by_rule(size - compensator)
            jumps.append((source, size))
        line = Line(mean, total((p - q) * (p - q) for p, q in noises), jumps, (-100, 100))
        shares = {a: 1 / (1 + call("exp", -Y)), b: 1 / (1 + call("exp", Y))}
        return stationary_mean(line, linear.growth(shares, by_rule=True), self._take(sets))
