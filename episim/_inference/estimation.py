"""From a model and a case table to a fit."""

from collections.abc import Mapping

import numpy as np

from episim._cases.cases import CaseData, as_cases
from episim._ensemble.sweep import ModelLike, Values, starting_at
from episim._errors import EpisimError, warn
from episim._inference import unknowns
from episim._inference.change_points import try_other_times
from episim._inference.curves import Curves
from episim._inference.record import write_record
from episim._inference.result import Fit
from episim._inference.search import FINE, ROUGH, Problem, Space, candidates, search
from episim._inference.uncertainty import Uncertainty
from episim._model import fields
from episim._observation.clock import Moment
from episim._observation.losses import get_loss
from episim._observation.observations import (
    Incidence,
    formula_of,
    gather_observations,
    read_observe,
)

MAX_STARTS = 200
_RESTARTS = 5


def fit(
    model: ModelLike,
    cases: CaseData,
    *,
    observe: Mapping[str, str | Incidence],
    estimate: Mapping[str, tuple[float, float]],
    loss: str = "least_squares",
    example: str | None = None,
    params: Values = None,
    initial: Values = None,
    t_start: Moment | None = None,
    level: float = 0.95,
    starts: int = 8,
) -> Fit:
    """Estimate parameters and initial values by fitting a model's noise-free skeleton to data.

    The skeleton is dx/dt = f(x, t) plus the mean of any uncompensated jumps, with the model's
    impulses. For values y and their expectations m, the losses are Σ (y − m)² and the negative
    log-likelihoods of counts with variance m or m + m²/k.

    Parameters
    ----------
    model : str, path or Model
        A catalogue name, a model file or a model.
    cases : Dataset, DataFrame or path
        At most 20,000 rows, in any form that `read_cases` reads. Calendar time is converted
        through the model's `time_unit`.
    observe : mapping of str to str or Incidence
        For each column, the expression that it measures: text for a level at the row's time,
        or `Incidence` for a count over a period. Expressions may bring in new parameters.
    estimate : mapping of str to (low, high)
        Finite bounds for at most 20 parameters and states; a state stands for its initial value.
    loss : {"least_squares", "poisson", "negative_binomial"}, default "least_squares"
        The negative binomial estimates one dispersion k for each series.
    example, params, initial
        As for `simulate`, with single values. The value of an estimated name is a first guess.
    t_start : float or date, optional
        When the initial state holds, on the data's axis. With plain numbers, or years for a model
        in years, t is then that axis. By default it holds at the first observation, which is
        t = 0, unless the model has a `t_start` of its own.
    level : float, default 0.95
        The confidence of the intervals, which come from the profile of the loss.
    starts : int, default 8
        The number of local searches. They begin at the best of many points within the bounds.

    Returns
    -------
    Fit

    Warns
    -----
    EpisimWarning
        If an estimate sits on a bound, the data cannot tell estimates apart, or the data
        contradict the loss.

    Examples
    --------
    >>> import pandas as pd
    >>> cases = pd.DataFrame({"day": range(0, 16, 2), "ill": [1, 7, 44, 178, 303, 249, 157, 91]})
    >>> fit = es.fit(
    ...     "kermack_mckendrick",
    ...     cases,
    ...     observe={"ill": "I"},
    ...     estimate={"beta": (1e-4, 1e-2), "gamma": (0.05, 2)},
    ...     initial={"S": 799, "I": 1},
    ... )
    >>> round(fit.params["gamma"], 1)
    0.3
    """
    kind, bounds, observe = get_loss(loss), unknowns.read_bounds(estimate), read_observe(observe)
    starts = fields.whole(starts, "starts", 1, MAX_STARTS)
    if not 0 < (level := fields.real(level, "level")) < 1:
        raise EpisimError(f"The level is {level:g}. Give a share between 0 and 1, such as 0.95.")
    formulas = map(formula_of, observe.values())
    model = unknowns.prepare_model(model, example, params, initial, bounds, formulas)
    observations, placement = gather_observations(as_cases(cases), observe, model, t_start)
    model = starting_at(model, placement.t_start)
    if (count := observations.present.sum()) <= len(bounds):
        raise EpisimError(
            f"{count} observed values cannot give {len(bounds)} estimates and their errors. "
            "Estimate fewer names."
        )
    curves = Curves(model, observations, list(bounds))
    low, high = np.transpose(list(bounds.values()))
    space = Space.between(low, high, curves.is_change_point)
    problem = Problem(curves, kind(observations), space)
    problem.loss.check()
    unknowns.check_estimable(problem.curves)
    guess = np.array([{**model.params, **model.initial}[name] for name in bounds])
    unknowns.check_some_valid(problem.curves, candidates(space, guess, 32))

    uncertainty, doubts = _minimise(problem, guess, starts, level)
    notes, warnings = uncertainty.assess()
    warnings += problem.loss.doubts(uncertainty.expected, len(bounds)) + doubts
    warnings = placement.doubts + warnings
    for message in warnings:
        warn(message)
    return Fit(write_record(uncertainty, placement.calendar, level, notes, warnings))


def _minimise(
    problem: Problem, guess: np.ndarray, starts: int, level: float
) -> tuple[Uncertainty, list[str]]:
    """Search, and go on from any lower point that the profiles come across."""
    best, *others = try_other_times(problem, search(problem, guess, starts))
    for _ in range(_RESTARTS):
        problem.curves.refine(problem.space.values(best.point), FINE)
        best = problem.settle(best.point)
        others = [other._replace(cost=float(problem.costs(other.point))) for other in others]
        uncertainty = Uncertainty(problem, [best, *others], level)
        if uncertainty.better is None:
            break
        best = uncertainty.better

    doubts = []
    if uncertainty.better is not None or not best.converged:
        doubts.append("The search did not settle. Raise `starts`, or narrow the bounds.")
    error = problem.curves.error(problem.space.values(uncertainty.best.point))
    if not error <= ROUGH:
        doubts.append(
            f"The fitted curve is only accurate to {error:.1g} of its size. Smooth any "
            "condition on a state, or fit a shorter series."
        )
    try:
        unknowns.check_some_valid(problem.curves, problem.space.values(best.point)[None])
    except EpisimError as refusal:
        doubts.append(f"The estimates cannot be simulated. {refusal}")
    return uncertainty, doubts
