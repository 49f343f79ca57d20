"""How the comparison of two answers ends."""

import traceback
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import episim as es

from .reference import NoReference

HOLDS, REFUSED, WARNED, UNCHECKED = "holds", "refused", "warned", "no reference"
ONE_SIDED, WRONG, CRASH = "ONE-SIDED", "SILENTLY WRONG", "CRASH"
FINDINGS = [ONE_SIDED, WRONG, CRASH]
OUTCOMES = [HOLDS, REFUSED, WARNED, UNCHECKED, *FINDINGS]
PACKAGE = Path(es.__file__).parent


@dataclass
class Answer:
    values: dict | None = None
    trouble: str | None = None  # an outcome
    message: str = ""


def attempt(question):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            values = question()
        except es.EpisimError as error:
            return Answer(None, REFUSED, str(error))
        except NoReference as error:
            return Answer(None, UNCHECKED, str(error))
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            ours = [frame for frame in frames if PACKAGE in Path(frame.filename).parents] or frames
            places = [f"{Path(frame.filename).name}:{frame.lineno}" for frame in ours[-4:]]
            return Answer(None, CRASH, f"{error!r} in {' > '.join(places)}")
    for w in caught:
        if issubclass(w.category, RuntimeWarning) and PACKAGE in Path(w.filename).parents:
            return Answer(values, CRASH, f"{w.message!r} in {Path(w.filename).name}:{w.lineno}")
    for w in caught:
        if issubclass(w.category, es.EpisimWarning):
            return Answer(values, WARNED, str(w.message))
    return Answer(values)


def disagreement(first, second):
    """Describe where the quantities that both hold differ beyond their tolerances, if they do."""
    for name in [name for name in first if name in second]:
        (a, error_a), (b, error_b) = first[name], second[name]
        a, b = np.atleast_1d(a, b)
        if a.shape != b.shape:
            return f"{name}: {a} against {b}"
        with np.errstate(invalid="ignore"):
            allowed = np.broadcast_to(np.nan_to_num(error_a + error_b, posinf=0), a.shape)
            same = (a == b) | (np.isnan(a) & np.isnan(b))
            excess = np.where(same, 0, np.nan_to_num(np.abs(a - b) - allowed, nan=np.inf))
        if np.any(excess > 0):
            at = np.unravel_index(excess.argmax(), a.shape)
            place = str(list(map(int, at))) if a.size > 1 else ""
            return f"{name}{place}: {a[at].item()!r} against {b[at].item()!r} ± {allowed[at]:.2g}"
    return ""


def summary(answer):
    if answer.trouble:
        return f"{answer.trouble} ({answer.message})"
    name, (values, _) = next(iter(answer.values.items()))
    return f"{name} = {np.ravel(values)[-3:]}"


def judge(first, second, *, symmetric):
    """Return (outcome, details). Two `symmetric` questions deserve the same refusal or warning."""
    troubles = {answer.trouble: answer.message for answer in (second, first)}
    both = f"{summary(first)} against {summary(second)}"
    if CRASH in troubles:
        return CRASH, both
    if symmetric and None in troubles and len(troubles) == 2:
        return ONE_SIDED, both
    for trouble in (REFUSED, WARNED, UNCHECKED):
        if trouble in troubles:
            return trouble, troubles[trouble]
    difference = disagreement(first.values, second.values)
    return (WRONG, difference) if difference else (HOLDS, both)
