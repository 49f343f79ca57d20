"""Coverage of the intervals. Run this file with an argument, as 1000, for the larger study."""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import episim as es

TRUTH = pd.Series({"beta": 5e-5, "gamma": 0.25, "I": 10.0})
POPULATION, DAYS, DISPERSION = 10_000, 60, 8
LOSSES = ("poisson", "negative_binomial", "least_squares")


def daily_infections():
    def rates(t, x):
        infection = TRUTH["beta"] * x[0] * x[1]
        return -infection, infection - TRUTH["gamma"] * x[1]

    start = POPULATION - TRUTH["I"], TRUTH["I"]
    solved = solve_ivp(rates, (0, DAYS), start, t_eval=range(DAYS + 1), rtol=1e-10, atol=1e-10)
    return -np.diff(solved.y[0])


def replicate(loss, count, starts):
    """Return each fit's summary. Least squares gets Poisson counts, whose variance is uneven."""
    mean, summaries = daily_infections(), []
    for seed in range(count):
        rng = np.random.default_rng(seed)
        if loss == "negative_binomial":
            counts = rng.negative_binomial(DISPERSION, DISPERSION / (DISPERSION + mean))
        else:
            counts = rng.poisson(mean)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", es.EpisimWarning)
            fit = es.fit(
                "kermack_mckendrick",
                pd.DataFrame({"day": range(DAYS), "cases": counts}),
                observe={"cases": es.Incidence("beta*S*I")},
                estimate={"beta": (1e-6, 1e-3), "gamma": (0.02, 2), "I": (0.1, 500)},
                initial={"S": f"{POPULATION} - I"},
                loss=loss,
                starts=starts,
            )
        summaries.append(fit.summary())
    return pd.concat(summaries, keys=range(count)).drop(columns="note").unstack()


def covered(found):
    return found["ci_low"].le(TRUTH) & found["ci_high"].ge(TRUTH)


@pytest.mark.parametrize("loss", LOSSES)
def test_intervals_cover_the_truth_and_are_no_wider_than_the_scatter(loss):
    count = 25
    found = replicate(loss, count, starts=1)
    assert (covered(found).sum() >= stats.binom.ppf(0.001, count, 0.95)).all()
    # The median, since a few noisy outbreaks are fitted best by a distant second minimum.
    errors = np.log(found["estimate"] / TRUTH) / (found["stderr"] / found["estimate"])
    below_median = (errors.abs() < stats.norm.ppf(0.75)).sum()
    assert below_median.between(*stats.binom.interval(0.998, count, 0.5)).all()


if __name__ == "__main__":
    for loss in sys.argv[2:] or LOSSES:
        print(loss, covered(replicate(loss, int(sys.argv[1]), starts=8)).mean().to_dict())
