"""Expressions multiplied out, so that equal formulas look alike however they were spelt."""

import functools
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from episim._symbolic.expression import BINDERS, ONE, Expr, fold, number, to_text, total, where

Factors = frozenset[tuple[Expr, int]]  # names or function calls, each with its power

_MAX_TERMS = 5000  # a product that would have more is kept as one factor
_MAX_POWER = 4


class Term(NamedTuple):
    """A number times a product of factors."""

    weight: float
    factors: Factors = frozenset()

    def times(self, other: "Term") -> "Term":
        """Multiply two terms."""
        powers = Counter(dict(self.factors))
        powers.update(dict(other.factors))
        kept = frozenset((factor, power) for factor, power in powers.items() if power)
        return Term(self.weight * other.weight, kept)

    def raised_to(self, exponent: int) -> "Term":
        """Raise to a whole power."""
        raised = frozenset((factor, power * exponent) for factor, power in self.factors)
        return Term(self.weight**exponent, raised)

    def split(self, names: Iterable[str]) -> tuple["Term", Factors]:
        """Return the term without the factors that hold any of `names`, and those factors."""
        holding = frozenset(pair for pair in self.factors if pair[0].uses(names))
        return Term(self.weight, self.factors - holding), holding

    @property
    def expression(self) -> Expr:
        """The term as a tree."""
        result = number(self.weight)
        for factor, power in sorted(self.factors, key=lambda pair: _text(pair[0])):
            result = result * factor**power if power > 0 else result / factor**-power
        return result


_text = functools.lru_cache(maxsize=4096)(to_text)


class Expander:
    """Multiplies expressions out into terms, which it does not merge.

    Calls whose arguments are equal once multiplied out are one factor, in all expressions that
    one expander sees. A `where` is multiplied out if its branches hold any of `variables`.
    """

    def __init__(self, variables: Iterable[str]) -> None:
        self._variables = frozenset(variables)
        self._factors: dict[Any, Expr] = {}
        self._known: dict[Expr, list[Term]] = {}

    def __call__(self, body: Expr) -> list[Term]:
        """Return the terms of an expression."""
        return fold(body, self._visit, is_leaf=lambda node: node.op in BINDERS, known=self._known)

    def by_monomial(self, terms: Iterable[Term]) -> dict[Factors, list[Expr]]:
        """Group terms by their factors that hold variables, and list what multiplies those."""
        groups = defaultdict(list)
        for term in terms:
            coefficient, monomial = term.split(self._variables)
            groups[monomial].append(coefficient.expression)
        return groups

    def numerators(self, bodies: Iterable[Expr]) -> list[list[Term]]:
        """Return the terms of expressions times a common denominator, while those stay few."""
        sums = [self(body) for body in bodies]
        powers: dict[Expr, int] = {}
        for factor, power in (pair for terms in sums for term in terms for pair in term.factors):
            if power < 0 and factor.op in ("+", "-") and factor.uses(self._variables):
                powers[factor] = max(-power, powers.get(factor, 0))
        for factor, most in sorted(powers.items(), key=lambda pair: _text(pair[0])):
            if sum(map(len, sums)) * len(self(factor)) ** most > _MAX_TERMS:
                break
            sums = [
                [t for term in terms for t in self._times(term, factor, most)] for terms in sums
            ]
        return sums

    def _times(self, term: Term, factor: Expr, power: int) -> list[Term]:
        """Multiply a term by a power of a sum, and multiply out what does not cancel."""
        own = dict(term.factors).get(factor, 0)
        rest = Term(term.weight, term.factors - {(factor, own)})
        return functools.reduce(_product, [self(factor)] * (power + own), [rest])

    def _factor(self, node: Expr, key: Any) -> list[Term]:
        return [Term(1.0, frozenset([(self._factors.setdefault(key, node), 1)]))]

    def _single(self, node: Expr, terms: list[Term]) -> Term:
        """Make one term of a sum, by taking it as a factor."""
        if len(terms) == 1 and terms[0].weight:
            return terms[0]
        return self._factor(node, _merged(terms))[0]

    def _visit(self, node: Expr, args: list[list[Term]]) -> list[Term]:
        if node.op == "number":
            return [Term(node.value)] if node.value else []
        if not args:
            return self._factor(node, node)
        first, last = args[0], args[-1]
        exponent = node.args[-1].value if node.args[-1].op == "number" else 0
        match node.op:
            case "+":
                return first + last
            case "-":
                return first + _product([Term(-1.0)], last)
            case "neg":
                return _product([Term(-1.0)], first)
            case "*" if len(first) * len(last) <= _MAX_TERMS:
                return _product(first, last)
            case "/":
                return _product(first, [self._single(node.args[1], last).raised_to(-1)])
            case "^" if exponent in range(1, _MAX_POWER + 1):
                if len(first) ** exponent <= _MAX_TERMS:
                    return functools.reduce(_product, [first] * int(exponent))
            case "^" if exponent in range(-_MAX_POWER, 0):
                return [self._single(node.args[0], first).raised_to(int(exponent))]
            case "where" if any(branch.uses(self._variables) for branch in node.args[1:]):
                holds = self(where(node.args[0], ONE, 0))
                return (
                    _product(holds, args[1]) + last + _product(_product([Term(-1.0)], holds), last)
                )
        return self._factor(node, (node.op, node.value, *map(_merged, args)))


def _product(first: list[Term], second: list[Term]) -> list[Term]:
    return [a.times(b) for a in first for b in second]


def _merged(terms: list[Term]) -> frozenset[tuple[Factors, float]]:
    weights: dict[Factors, float] = defaultdict(float)
    for term in terms:
        weights[term.factors] += term.weight
    return frozenset((factors, weight) for factors, weight in weights.items() if weight)


def sum_of(terms: Iterable[Term]) -> Expr:
    """Write terms as one tree."""
    return total(term.expression for term in terms)
