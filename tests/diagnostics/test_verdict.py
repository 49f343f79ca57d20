import numpy as np
import pytest

import episim as es


def verdict(model, **options):
    return es.simulate(model, **options).epi.verdict().compute().squeeze()


@pytest.mark.parametrize(
    ("model", "example", "expected"),
    [
        ("sis_vertical", "counterexample", ("persistence", "extinction", "extinction", True)),
        (
            "siri_levy",
            "extinction_counterexample",
            ("undecided", "persistence", "persistence", True),
        ),
        ("sis_levy", "extinction_by_jumps", ("undecided", "extinction", "extinction", False)),
        ("sis_levy", "persistence", ("persistence", "persistence", "persistence", False)),
        ("kermack_mckendrick", "outbreak", ("persistence", "extinction", "extinction", True)),
    ],
)
def test_theorem_exponent_and_simulation_side_by_side(model, example, expected):
    found = verdict(model, example=example)
    assert (
        tuple(found[k].item() for k in ("published", "exact", "simulated", "conflict")) == expected
    )
    assert found["outbreak"] == (model == "kermack_mckendrick")


@pytest.mark.parametrize(
    ("model", "example"),
    [
        ("sir_delay", "persistence_2"),
        ("hbv_levy", "persistence_no_jumps"),
        ("siqr_levy", "persistence"),
        ("sirs_vertical", "persistence"),
    ],
)
def test_a_low_or_sinking_persistent_infection_is_never_called_extinct(model, example):
    ds = es.simulate(model, example=example, t_end=10_000, save_every=5, seeds=256).compute()
    assert (ds["I"] < 1e-6).any()
    for t_end in (50, 500, 3000, 10_000):
        for seeds in (slice(1), slice(8), slice(8, 20), slice(None)):
            part = ds.isel(seed=seeds).sel(time=slice(t_end))
            assert part.epi.verdict(tol=0.005)["simulated"] != "extinction"


def test_the_trough_after_an_outbreak_is_not_extinction():
    params = {
        "recruitment": 1e-4,
        "mu1": 1e-4,
        "mu2": 1e-4,
        "beta": 1,
        "gamma": 0.2,
        "jump_rate": 0,
    }
    params |= {"sigma1": 0.001, "sigma2": 0.02}
    ds = es.simulate("sir_levy", params=params, initial={"S": 1, "I": 0.01}, t_end=1000).compute()
    assert ds.epi.extinction()["probability"] == 1
    assert "ever more slowly" in ds.epi.verdict()["reason"].item()


@pytest.mark.parametrize(
    "options",
    [
        {"t_end": 3},
        {"seeds": 2},
        {"times": [0, 500]},
        {"params": {"beta": 0.8767981}},
        {"initial": {"I": 0}},
    ],
    ids=["short", "few seeds", "few times", "critical", "no start"],
)
def test_weak_evidence_is_undecided(options):
    assert verdict("sis_levy", **options)["simulated"] == "undecided"


def test_a_slow_decline_is_not_persistence():
    sweep = {"beta": np.linspace(0.03, 0.0425, 6), "sigma": [0, 0.01, 0.1]}
    for t_end in (20, 200, 2000):
        assert (
            verdict("sirs_vertical", params=sweep, t_end=t_end)["simulated"] != "persistence"
        ).all()


def test_paths_are_judged_where_there_is_no_exponent():
    model = es.Model(
        "rooted", {"I": "-I"}, diffusion={"W": {"I": "sqrt(I)"}}, infected=["I"], initial={"I": 1}
    )
    found = verdict(model, t_end=20)
    assert (found["exact"], found["simulated"]) == ("undecided", "extinction")
    assert "no linearisation" in found["method"].item()
