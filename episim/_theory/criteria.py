"""Published quantities and theorems, evaluated over a sweep."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from episim._ensemble import provenance
from episim._ensemble.sweep import Case, Models, Sweep, Values, make_sweep
from episim._model.formulas import Formulas, constant_scope, is_constant
from episim._model.parts import EXTINCTION, PERSISTENCE, UNDECIDED
from episim._model.proofs import is_periodic
from episim._symbolic.evaluate import evaluate_all
from episim._symbolic.expression import Expr
from episim._theory.density import stationary_expectation
from episim._theory.invasion import case_exponent, make_precision
from episim._theory.results import gather

_MEANINGS = {
    "conclusion": "what the published theorems conclude, as published",
    "sound_conclusion": "what follows without the flawed theorems, and with their repairs",
    "flawed": "whether a theorem that is false as published reaches a conclusion here",
    "contradiction": "whether two published theorems reach opposite conclusions",
}


class Assessment:
    """One model's criteria and theorems for each parameter set."""

    def __init__(self, case: Case) -> None:
        self.case, self.model, self._formulas = case, case.model, Formulas(case.model)
        self._scope = constant_scope(case.equations, case.values)
        # Theorems speak of coefficients that are constant, or repeat with the model's period.
        self._in_scope = is_periodic(case.equations, case.values)
        self.unmet = functools.cache(self._unmet)

    def _evaluate(self, bodies: list[Expr]) -> np.ndarray:
        for name, request in self._formulas.requests.items():
            if name not in self._scope and any(name in body.names for body in bodies):
                self._scope[name] = self._supply(request)
        values = evaluate_all(bodies, self._scope)
        values[[not is_constant(body) for body in bodies]] = np.nan
        return values

    def _supply(self, request: Expr) -> np.ndarray:
        if not self._in_scope.any():
            return np.full(self.case.size, np.nan)
        if request.op == "exponent":
            return np.asarray(case_exponent(self.case, None, make_precision())["exponent"])
        return stationary_expectation(self.case, request.args[0])

    def values(self, sources: Iterable[str | float]) -> np.ndarray:
        """Evaluate formulas, along (formula, set)."""
        return self._evaluate([self._formulas.expand(source) for source in sources])

    def holds(self, theorem: str) -> np.ndarray:
        """Mask the sets that meet every hypothesis of a theorem."""
        return self.unmet(theorem) == ""

    def _unmet(self, theorem: str) -> np.ndarray:
        texts = self.model.theorems[theorem].hypotheses
        met = self._evaluate([self._formulas.expand(text, condition=True) for text in texts]) == 1
        patterns, index = np.unique(met.T, axis=0, return_inverse=True)
        listed = [
            "; ".join(t for t, ok in zip(texts, row, strict=True) if not ok) for row in patterns
        ]
        unmet = np.array(listed)[index.ravel()]
        return np.where(self._in_scope, unmet, "constant or periodic coefficients")

    def _conclude(self, names: Iterable[str]) -> tuple[np.ndarray, np.ndarray]:
        says = {outcome: np.zeros(self.case.size, bool) for outcome in (EXTINCTION, PERSISTENCE)}
        for name in names:
            if outcome := self.model.theorems[name].concludes:
                says[outcome] |= self.holds(name)
        both = says[EXTINCTION] & says[PERSISTENCE]
        return np.select([both, *says.values()], [UNDECIDED, *says], UNDECIDED), both

    def summary(self) -> dict[str, np.ndarray]:
        """Return what the theorems say together."""
        theorems = self.model.theorems
        published = [name for name, t in theorems.items() if t.published and not t.repairs]
        conclusion, contradiction = self._conclude(published)
        flawed = [self.holds(name) for name, t in theorems.items() if t.flaw and t.concludes]
        return {
            "conclusion": conclusion,
            "sound_conclusion": self._conclude(k for k, t in theorems.items() if not t.flaw)[0],
            "flawed": np.any([np.zeros(self.case.size, bool), *flawed], axis=0),
            "contradiction": contradiction,
        }

    def bounds(self, states: Iterable[str]) -> dict[str, np.ndarray]:
        """Return the best published bounds on the time average of a sum of states.

        A repair stands in for a flawed theorem.
        """
        result = {}
        for side, best in (("lower", np.fmax), ("upper", np.fmin)):
            parts = []
            for state in states:
                bound = np.full(self.case.size, np.nan)
                for name, theorem in self.model.theorems.items():
                    counts = not theorem.flaw and (theorem.published or theorem.repairs)
                    if counts and state in (given := getattr(theorem, side)):
                        value = np.where(self.holds(name), self.values([given[state]])[0], np.nan)
                        bound = best(bound, value)
                parts.append(bound)
            result[f"{side}_bound"] = np.sum(parts or [np.full(self.case.size, np.nan)], axis=0)
        return result

    def table(self) -> dict[str, np.ndarray]:
        """Return every variable of `criteria`."""
        names = [name for name in self.model.criteria if not name.startswith("_")]
        table = dict(zip(names, self.values(names), strict=True))
        for name in self.model.theorems:
            table[name] = self._conclude([name])[0]
            table[f"{name}_holds"], table[f"{name}_unmet"] = self.holds(name), self.unmet(name)
        return table | self.summary()


def sweep_criteria(sweep: Sweep) -> xr.Dataset:
    """Return `criteria` for a resolved sweep."""
    parts = [Assessment(case).table() for case in sweep.cases(need_initial=False)]
    meanings = {name: provenance.meaning(sweep, name) for part in parts for name in part}
    flaws: dict[str, Any] = {}
    for model in sweep.models:
        for name, theorem in model.theorems.items():
            meanings[name] = (
                len(sweep.models) == 1 and theorem.statement
            ) or f"conclusion of {name}"
            meanings[f"{name}_holds"] = f"whether every hypothesis of {name} holds"
            meanings[f"{name}_unmet"] = f"the hypotheses of {name} that fail"
            if theorem.flaw:
                flaws[name] = f"{flaws.get(name, '')} {model.name}: {theorem.flaw}".strip()
    result = gather(sweep, "Criteria", parts, meanings | _MEANINGS)
    for name, flaw in flaws.items():
        result[name].attrs["flaw"] = flaw
    return result


def criteria(
    model: Models, *, example: str | None = None, params: Values = None, initial: Values = None
) -> xr.Dataset:
    """Evaluate a model's published quantities, and check each theorem's hypotheses.

    Lévy integrals ∫ h(z) ν(dz) run over the model's actual measure, and period averages
    (1/T)∫₀ᵀ h dt over its actual coefficients. A quantity is NaN where it is undefined.

    Parameters
    ----------
    model, example, params, initial
        As for `simulate`.

    Returns
    -------
    xarray.Dataset
        Along (model, parameter): each criterion; for each theorem its conclusion,
        ``<theorem>_holds`` and ``<theorem>_unmet``; and `conclusion`, `sound_conclusion`,
        `flawed` and `contradiction`. A theorem that is false as published has the attribute
        `flaw`.

    Examples
    --------
    >>> result = es.criteria("sis_levy", params={"beta": [0.4, 0.8, 1.3]})
    >>> result["conclusion"].values.tolist()
    [['extinction', 'undecided', 'persistence']]
    """
    return sweep_criteria(make_sweep(model, example, params, initial))
