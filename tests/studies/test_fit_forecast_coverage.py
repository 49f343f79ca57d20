"""Coverage of a forecast's 5–95% bands, at the defaults.

`PYTHONPATH=tests python tests/studies/test_fit_forecast_coverage.py 500 [STUDY...]` runs the
larger study.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from outbreaks import noisy_study, studies
from scipy import stats

import episim as es


def replicate(study, seed):
    """Return whether the bands hold the final size and the next report, and any false alarm."""
    values = study.reports.rvs(random_state=seed)
    cases = pd.DataFrame({"t": study.times[: study.known], "n": values[: study.known]})
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = es.fit(cases=cases, **study.arguments)
        ds = fit.forecast(study.t_end, seeds=study.seeds, save_every=study.t_end)
    found = {}
    for name, drawn, truth in [
        ("final size", ds["R"].isel(time=-1), study.final_size),
        ("next report", ds["n"].isel(report=study.known, seed=slice(10)), values[study.known]),
    ]:
        low, high = np.quantile(drawn.values, [0.05, 0.95])
        found[name] = low <= truth <= high
    for alarm in ("cumulative", "in waves", "did not", "too short"):
        found[alarm] = any(alarm in str(warning.message) for warning in caught)
    return found


@pytest.mark.parametrize("name", ["sir", "seir"])
def test_bands_cover_the_truth_without_false_alarms(name):
    study, count = studies()[name], 25
    totals = pd.DataFrame(replicate(study, seed) for seed in range(count)).sum()
    assert (totals[["final size", "next report"]] >= stats.binom.ppf(0.005, count, 0.9)).all()
    assert totals.iloc[2:].sum() <= stats.binom.ppf(0.995, count, 0.01)


if __name__ == "__main__":
    fixed = studies()
    for name in sys.argv[2:] or [*fixed, "noisy"]:
        seeds = range(int(sys.argv[1]))
        table = pd.DataFrame(replicate(fixed.get(name) or noisy_study(k), k) for k in seeds)
        print(name, table.mean().to_dict(), flush=True)
