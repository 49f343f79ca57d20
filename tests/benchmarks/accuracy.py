"""Work against accuracy: the cost of a stationary mean with a bias under 0.5%."""

import warnings

import numpy as np
from timing import one_core, race, table

import episim as es

# (model, example, parameters, the criterion that is the exact mean of I or that mean, horizon)
CASES = [
    ("sis_gray", "persistence", {}, "stationary_mean", 2000),
    ("sis_gray", "persistence", {"sigma_beta": 0.006}, "stationary_mean", 20_000),
    ("sis_levy", "persistence", {}, 0.51544, 4000),  # from the forward equation, in test_schemes
    ("sis_nonlinear", "persistence", {}, "stationary_mean", 2000),
    ("sis_nonlinear", "persistence_2", {}, "stationary_mean", 1000),
    ("hbv_levy", "persistence", {}, "mean_I", 40_000),
]
EULER_STEPS = [1, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005]


def work_against_accuracy():
    rows = []
    for model, example, params, exact, t_end in CASES:
        setting = {"model": model, "example": example, "params": params}
        exact = es.criteria(**setting)[exact].item() if isinstance(exact, str) else exact

        def bias(setting=setting, exact=exact, t_end=t_end, **options):
            ds = es.simulate(
                **setting, seeds=512, t_end=t_end, save_every=max(t_end / 20_000, 1), **options
            )
            found = ds.epi.persistence_in_mean(burn_in=t_end / 10).compute().squeeze()
            lost = found["seeds_used"].item() < 512
            return (np.inf if lost else found["estimate"].item() / exact - 1), found[
                "stderr"
            ].item() / exact

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", es.EpisimWarning)
            dt = es.simulate(**setting).attrs["dt"]
            default = bias(dt=dt)
            step, euler = next(
                (step, found)
                for step in EULER_STEPS
                if abs((found := bias(dt=step, scheme="euler"))[0]) < 0.005
            )
            jobs = {
                "default": es.simulate(**setting, seeds=1024, times=[2000], dt=dt).compute,
                "euler": es.simulate(
                    **setting, seeds=1024, times=[2000], dt=step, scheme="euler"
                ).compute,
            }
            with one_core():
                seconds, _ = race(jobs)
        label = f"`{model}` {example}" + "".join(f", {k} = {v}" for k, v in params.items())
        ours, theirs = (f"{100 * b:+.2f} ± {100 * e:.2f}" for b, e in (default, euler))
        rows.append(
            (
                label,
                f"{dt:g}",
                ours,
                f"{step:g}",
                theirs,
                f"{seconds['euler'] / seconds['default']:.2f}",
            )
        )
    table(
        ("setting", "default dt", "bias, %", "Euler's dt", "bias, %", "Euler's time ÷ default's"),
        rows,
    )
