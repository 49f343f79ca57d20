import math

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq
from support import EXAMPLES, REFERENCE, assert_mean, final

import episim as es
from episim._diagnostics.reproduction import Comparison, reproduce

each_example = pytest.mark.parametrize(("model", "example"), EXAMPLES)
# So near the threshold, or so heavy-tailed, that a precise mean takes many seconds.
SLOW_MEANS = {
    ("hbv_levy", "persistence_no_jumps"),
    ("siqr_levy", "persistence"),
    ("sir_delay", "persistence_2"),
    ("sir_levy", "persistence"),
    ("sirs_vertical", "persistence"),
}


@each_example
def test_criteria_and_thresholds_match_the_reference(model, example):
    expected, found = REFERENCE[model][example], es.criteria(model, example=example)
    values = {name: found[name].item() for name in expected["criteria"]}
    assert values == pytest.approx(expected["criteria"], rel=1e-6, abs=0)
    assert es.r0(model, example=example).item() == pytest.approx(
        expected["criteria"]["R0"], rel=1e-8
    )
    assert found["sound_conclusion"].item() in (expected["outcome"], "undecided")

    exponent, error = expected["exponent"]
    result = es.invasion_exponent(model, example=example).compute()
    assert (result["method"].item() == "simulation") == (error > 0)
    allowed = 4 * math.hypot(error, result["stderr"].item()) + 1e-8
    assert result["exponent"].item() == pytest.approx(exponent, rel=0, abs=allowed)


@each_example
def test_examples_run_in_bounds_and_are_never_misjudged(model, example):
    ds = es.simulate(model, example=example, seeds=32).compute()
    stored = ds.epi.models[model]
    for state in stored.states:
        high = stored.bounds.get(state, (0, math.inf))[1]
        assert 0 <= ds[state].min() <= ds[state].max() < stored.params.get(high, high)
    assert np.isfinite(ds["log_infected"]).all()
    assert not (ds["failed"] | ds["repaired"]).any()
    verdict = ds.epi.verdict().compute()
    for name in ("exact", "simulated"):
        assert verdict[name].item() in (REFERENCE[model][example]["outcome"], "undecided")


@pytest.mark.parametrize(
    ("model", "example"),
    [(m, e) for m, e in EXAMPLES if REFERENCE[m][e]["means"] and (m, e) not in SLOW_MEANS],
)
def test_long_run_means_match_the_reference(model, example):
    found = reproduce(es.get_model(model), example)
    assert found.verdict["simulated"] == "persistence"
    for state, (expected, error) in REFERENCE[model][example]["means"].items():
        mean, stderr = found.means[state]
        assert mean == pytest.approx(expected, rel=0, abs=0.02 * expected + error + stderr)


@pytest.mark.parametrize(
    ("printed", "recomputed", "agrees"),
    [
        (0.83, 0.8344, True),
        (0.9696, 0.969697, True),
        (18, 18.95, False),
        (1.25, 1.29, False),
        (-0.0277, -0.02738, False),
    ],
)
def test_printed_values_may_be_rounded_or_cut_but_not_wrong(printed, recomputed, agrees):
    assert Comparison("x", printed, recomputed).agrees == agrees


def test_the_near_critical_mean_of_sirs_vertical():
    # R follows I some hundred times faster than I moves, which leaves `sis_gray` with
    # n = (b + k)/(b + k + gamma2) and its exact mean, 0.0449. The reference has 0.0465 ± 0.0006.
    n, growth, loss, noise = 0.32 / 0.35, 0.002, 0.043, 0.005
    expected = n * growth * (growth + loss + noise) / ((growth + loss) ** 2 + growth * noise)
    ds = es.simulate("sirs_vertical", t_end=1e6, save_every=100, seeds=128)
    assert_mean(ds.epi.persistence_in_mean(burn_in=2e4)["time_average"], expected)


def test_a_theorem_names_the_hypothesis_that_fails():
    found = es.criteria("sir_levy", params={"mu2": [0.09, 0.04]}).squeeze()
    assert found["conclusion"].values.tolist() == ["persistence", "undecided"]
    assert found["theorem_2_2_persistence_unmet"].values.tolist() == ["", "mu2 >= mu1"]
    assert es.simulate("sir_levy", params={"mu2": 0.04}, t_end=1)["I"].min() > 0


def test_a_false_theorem_is_evaluated_as_published_beside_its_repair():
    found = es.criteria("sis_vertical", example="counterexample").squeeze()
    assert (found["theorem_4_1"], found["theorem_4_1_repaired"]) == ("persistence", "undecided")
    assert found["flawed"]
    assert "S <= S0" in found["theorem_4_1"].attrs["flaw"]


def test_theorems_for_constant_rates_do_not_speak_of_seasons():
    found = es.criteria("sirs_vertical", params={"k": "0.02 + 0.01*sin(t)"}).squeeze()
    assert found["conclusion"] == "undecided"
    assert np.isnan(found["I_mean_lower"])


def test_users_attach_criteria_to_their_own_models():
    model = es.Model(
        "own",
        {"I": "beta*I*(1 - I) - I"},
        jumps={"N": es.Jumps({"I": "z*I"}, rate=2, mark=es.Uniform(-0.2, 0.4))},
        criteria={"kinked": "levy(abs(z - 0.1))", "most": "mark_max(z*(0.3 - z))"},
        theorems={"mine": es.Theorem(["beta < 1 + kinked"], "extinction")},
        params={"beta": 1},
    )
    found = es.criteria(model, params={"beta": [1.2, 1.4]}).squeeze()
    np.testing.assert_allclose([found["kinked"][0], found["most"][0]], [0.3, 0.0225], rtol=1e-10)
    assert found["conclusion"].values.tolist() == ["extinction", "undecided"]


def test_the_tempered_stable_reference_case():
    model = es.get_model("siri_levy").with_jump_law(
        measure=es.TemperedStable(0.1, 1, 1.2), params={"eta_beta": "0.8*z/(1 + z^2)"}
    )
    second_moment = (2 * es.criteria(model, example="hsv2")["sigma_p"].item() - 0.04) * 0.2**2
    assert second_moment == pytest.approx(0.08514315, rel=1e-6)
    assert es.invasion_exponent(model)["exponent"].item() == pytest.approx(0.085597, abs=1e-6)
    simulated = es.invasion_exponent(model, method="simulation").compute()
    assert abs(simulated["exponent"] - 0.085597) < 4 * simulated["stderr"]
    ds = es.simulate(model, seeds=20, t_end=20).compute()
    assert abs(ds["S"] + ds["I"] + ds["R"] - 2 + np.exp(-0.05 * ds["time"])).max() < 1e-6


def test_sirs_periodic_is_periodic_in_law():
    times = 2 * math.pi * np.array([30, 30.5, 37])
    ds = es.simulate("sirs_periodic", times=times, seeds=20_000)
    first, half_later, periods_later = ds["I"].values[0, 0].T
    assert stats.ks_2samp(first[::2], periods_later[1::2]).pvalue > 1e-3
    assert stats.ks_2samp(first[::2], half_later[1::2]).pvalue < 1e-6
    orbit = es.simulate("sirs_periodic", example="persistence_2", times=[100 * math.pi], seeds=1)
    assert final(orbit, "I") == pytest.approx(0.15464302, rel=1e-3)


@pytest.mark.parametrize("order", [1, 4])
def test_the_erlang_chain_has_its_growth_rate(order):
    model = (
        es.get_model("sir_delay").without_noise().with_delay("D", rate="memory_rate", stages=order)
    )
    rate = brentq(lambda x: (x + 0.55) * (1 + x / 0.09) ** (order + 1) - 1.3, 0, 1)
    assert es.invasion_exponent(model)["exponent"].item() == pytest.approx(rate, rel=1e-9)
    assert es.r0(model).item() == pytest.approx(1.3 / 0.55)
    rare = es.simulate(model, initial={"I": 1e-40, "D": 1e-40}, seeds=1, t_end=600)
    assert rare.epi.extinction()["mean_growth_rate"] == pytest.approx(rate, rel=1e-4)


def test_kermack_mckendrick_has_the_exact_final_size_and_peak():
    ds = es.simulate("kermack_mckendrick", seeds=1).compute()
    assert final(ds, "S") == pytest.approx(0.10589419, rel=1e-4)
    assert ds["I"].max() == pytest.approx(0.23750384, rel=1e-3)


def sirs(A, mu, alpha, beta, gamma1, gamma2, k, b, q, psi=lambda S, I: 1):
    def field(S, I, R):
        new = beta * S * I / psi(S, I)
        return [
            A + b * (S + R) + (1 - q) * b * I - mu * S - new + gamma1 * I + k * R,
            new - (mu + alpha + gamma1 + gamma2 - q * b) * I,
            gamma2 * I - (mu + k) * R,
        ]

    return field


SIR = {"recruitment": 1, "beta": 0.5, "mu1": 0.3, "mu2": 0.4}
SIRS = SIR | {"mu3": 0.3, "gamma1": 0.1, "gamma2": 0.2, "k": 0.1, "b": 0.2, "q": 0.25}
SHARED = {"recruitment": 1, "beta": 0.5, "mu": 0.3}
# Chapter I of Sabbar's thesis: system -> (catalogue model, settings, the system typed afresh).
DETERMINISTIC = {
    "I.2": (
        "sir_levy",
        SIR | {"recruitment": 0.3, "mu2": 0.3, "gamma": 0.1},
        lambda S, I, R: [0.3 - 0.3 * S - 0.5 * S * I, 0.5 * S * I - 0.4 * I, 0.1 * I - 0.3 * R],
    ),
    "I.4": ("sir_dual", SIR | {"gamma": 0.2}, sirs(1, 0.3, 0.1, 0.5, 0, 0.2, 0, 0, 0)),
    "I.5": ("sirs_dual", SIRS | {"b": 0, "gamma1": 0}, sirs(1, 0.3, 0.1, 0.5, 0, 0.2, 0.1, 0, 0)),
    "I.6": ("sirs_dual", SIRS | {"gamma1": 0}, sirs(1, 0.3, 0.1, 0.5, 0, 0.2, 0.1, 0.2, 0.25)),
    "I.7": ("sirs_dual", SIRS, sirs(1, 0.3, 0.1, 0.5, 0.1, 0.2, 0.1, 0.2, 0.25)),
    "I.9": (
        "sirs_response",
        SHARED | {"a": 0.1, "gamma1": 0.1, "gamma2": 0.2, "k": 0.1, "b": 0.2, "q": 0.25},
        sirs(
            1,
            0.3,
            0.1,
            0.5,
            0.1,
            0.2,
            0.1,
            0.2,
            0.25,
            lambda S, I: 1 + 0.05 * S + 0.02 * I + 0.01 * S * I,
        ),
    ),
    "I.10": (
        "hbv_levy",
        SHARED | {"theta": 0.1, "delta": 0.2, "r": 0.05},
        lambda S, I, R: [
            1 - 0.5 * S * I - 0.4 * S,
            (0.5 * S - 0.55) * I,
            0.2 * I + 0.1 * S - 0.3 * R,
        ],
    ),
    "I.11": (
        "siqr_levy",
        SHARED | {"gamma": 0.1, "delta": 0.2, "k": 0.15, "r2": 0.05, "r3": 0.02},
        lambda S, I, Q, R: [
            1 - 0.3 * S - 0.5 * S * I,
            (0.5 * S - 0.65) * I,
            0.2 * I - 0.47 * Q,
            0.1 * I + 0.15 * Q - 0.3 * R,
        ],
    ),
    "I.12": (
        "siqs_levy",
        SIR | {"mu3": 0.35, "gamma": 0.1, "delta": 0.2, "k": 0.15},
        lambda S, I, Q: [
            1 - 0.3 * S - 0.5 * S * I + 0.1 * I + 0.15 * Q,
            (0.5 * S - 0.7) * I,
            0.2 * I - 0.5 * Q,
        ],
    ),
}


@pytest.mark.parametrize("system", DETERMINISTIC)
def test_the_deterministic_systems_are_noise_free_settings(system):
    from scipy.integrate import solve_ivp

    name, params, field = DETERMINISTIC[system]
    model = es.get_model(name).without_noise()
    ds = es.simulate(model, params=params, seeds=1, times=[0, 10], dt=0.005).compute()
    start, end = ds[list(model.states)].to_dataarray().squeeze().values.T
    solved = solve_ivp(lambda t, x: field(*x), (0, 10), start, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(end, solved.y[:, -1], rtol=1e-6)


def test_a_new_file_is_a_new_catalogue_entry(tmp_path, monkeypatch):
    monkeypatch.setattr("episim._catalogue._FOLDER", tmp_path)
    (tmp_path / "newcomer.toml").write_text('drift.x = "2"\ninitial.x = 0\nt_end = 3')
    assert es.list_models() == ["newcomer"]
    assert final(es.simulate("newcomer", seeds=1), "x") == pytest.approx(6)
