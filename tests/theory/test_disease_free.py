"""Thresholds where the disease-free state moves, and in any units and spelling."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import FREE

import episim as es


def exponent(model, **options):
    return es.invasion_exponent(model, **options).compute().squeeze()


def assert_both_methods(model, truth, **options):
    found = exponent(model, method="exact", **options)
    assert found["exponent"] == pytest.approx(truth, rel=1e-6, abs=1e-10)
    simulated = exponent(model, method="simulation", **options)
    assert abs(simulated["exponent"] - truth) < 4 * simulated["stderr"]


SIR = es.Model(
    "sir",
    {"S": "mu - mu*S - b*S*I", "I": "b*S*I - (mu + g)*I"},
    infected=["I"],
    params={"mu": 3e-4, "b": 0.15, "g": 0.05},
    initial={"S": 0.5, "I": 0.001},
)
SEIR = SIR.replace(
    drift={"S": "mu - mu*S - b*S*I", "E": "b*S*I - (mu + k)*E", "I": "k*E - (mu + g)*I"},
    infected=["E", "I"],
    params={"k": 0.3},
    initial={"E": 0},
)
CAMPAIGN = {"campaign": es.Impulse({"S": "-p*S"}, at=1000, every=365)}


@pytest.mark.parametrize("days", [1e-3, 1, 7])
def test_a_yearly_campaign_of_any_length_sets_the_threshold(days):
    drift = {**SIR.drift, "S": "mu - mu*S - b*S*I - where(mod(t, 365) < w, 0.7/w, 0)*S"}
    model = SIR.replace(drift=drift, params={"w": days}, period=365)
    mu, k = 3e-4, 3e-4 + 0.7 / days
    during, after, low = math.exp(-k * days), math.exp(-mu * (365 - days)), mu / k
    first = (1 - after + after * low * (1 - during)) / (1 - during * after)
    last = low + (first - low) * during
    area = (
        low * days + (first - low) * (1 - during) / k + 365 - days + (last - 1) * (1 - after) / mu
    )
    assert_both_methods(model, 0.15 * area / 365 - 0.0503)
    assert es.r0(model).item() == pytest.approx(0.15 * area / 365 / 0.0503, rel=1e-6)


def susceptibles_after_campaign(p, mu=3e-4):
    return (1 - p) * (1 - math.exp(-365 * mu)) / (1 - (1 - p) * math.exp(-365 * mu))


def test_pulse_vaccination_has_the_threshold_of_shulgin_stone_and_agur():
    model, p = SIR.replace(impulses=CAMPAIGN), np.array([0, 0.1, 0.6, 1])
    mean = 1 - (1 - susceptibles_after_campaign(p)) * -math.expm1(-0.1095) / 0.1095
    np.testing.assert_allclose(es.r0(model, params={"p": p})[0], 0.15 * mean / 0.0503, rtol=1e-7)
    assert_both_methods(model, 0.15 * mean[1] - 0.0503, params={"p": 0.1})
    critical = es.critical_value(model, "p", (0, 1))["value"].item()
    assert es.r0(model, params={"p": critical}).item() == pytest.approx(1)


def test_impulses_enter_the_floquet_exponent():
    impulses = {"campaign": es.Impulse({"S": "-0.2*S", "I": "-0.9*I"}, at=10, every=365)}

    def slope(t, y):
        S = 1 - (1 - susceptibles_after_campaign(0.2)) * math.exp(-3e-4 * t)
        return ([[-0.3003, 0.15 * S], [0.3, -0.0503]] @ y.reshape(2, 2)).ravel()

    year = solve_ivp(slope, (0, 365), np.eye(2).ravel(), rtol=1e-11, atol=1e-14).y[:, -1]
    truth = math.log(max(np.linalg.eigvals(np.diag([1, 0.1]) @ year.reshape(2, 2)))) / 365
    assert_both_methods(SEIR.replace(impulses=impulses), truth)


def test_culling_the_infected_has_a_closed_form():
    model = SIR.replace(impulses={"cull": es.Impulse({"I": "-I/2"}, at=[1, 3], every=10)})
    assert_both_methods(model, 0.0997 - math.log(4) / 10)
    assert es.r0(model).item() == pytest.approx(0.15 / (0.0503 + math.log(4) / 10))


@pytest.mark.parametrize(("day", "days", "peak"), [(100, 3, 3), (165, 1, 10), (72.3, 0.01, 900)])
def test_a_short_gathering_enters_the_floquet_exponent(day, days, peak):
    params = {"b": f"where({day} <= mod(t, 365) < {day + days}, {peak}, 0.19)", "g": 0.2}
    model = SEIR.replace(params=params | {"mu": 1e-4}, period=365)
    stages = [
        expm(np.array([[-0.3001, b], [0.3, -0.2001]]) * span)
        for b, span in ((peak, days), (0.19, 365 - days))
    ]
    truth = math.log(max(np.linalg.eigvals(stages[0] @ stages[1]))) / 365
    assert exponent(model)["exponent"] == pytest.approx(truth, abs=1e-9)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("abs(mod(t, 365) - 100) < 0.01", 0.02),
        ("exp(-(100*(mod(t, 365) - 77))^2)", math.pi**0.5 / 100),
    ],
)
def test_a_narrow_pulse_enters_means_over_the_period(pulse, area):
    criteria = {"mean": "period_mean(b)", "peak": "period_max(b)"}
    model = SIR.replace(params={"b": f"0.04 + 500*({pulse})"}, period=365, criteria=criteria)
    mean = 0.04 + 500 * area / 365
    assert_both_methods(model, mean - 0.0503)
    assert es.r0(model).item() == pytest.approx(mean / 0.0503)
    found = es.criteria(model)
    assert (found["mean"].item(), found["peak"].item()) == pytest.approx((mean, 500.04))


def test_seasonal_logistic_hosts_are_followed_to_their_orbit():
    drift = {"S": "r*S*(1 + 0.9*cos(t) - S) - S*I", "I": "S*I - I/2"}
    model = es.Model("hosts", drift, infected=["I"], params={"r": 0.01}, period="2*pi")
    # The mean of d(log S)/dt is zero on the orbit, so that of S is 1.
    assert exponent(model, initial={"S": 0.01, "I": 0.1})["exponent"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("forcing", "repeats"),
    [
        ("sin(pi*t/365)^2", True),
        ("abs(cos(pi*t/365))", True),
        ("mod(floor(t/73), 5) == 2", True),
        ("t/365 - floor(t/365)", True),
        ("exp(cos(2*3.14159265*(t - 20)/365))", True),
        ("sin(pi*t/365)", False),
        ("mod(t, 7) < 2", False),
        ("abs(t - 5000) < 1", False),
        ("exp(-t/1e9)", False),
    ],
)
def test_a_period_is_shown_from_the_formula(forcing, repeats):
    model = SIR.replace(params={"b": f"0.1 + 0.01*({forcing})"}, period=365)
    if repeats:
        assert 0.1 < es.r0(model).item() * 0.0503 < 0.12
    else:
        with pytest.raises(es.EpisimError, match="do not repeat"):
            es.r0(model)


def test_r0_at_a_time_holds_the_rates_there():
    params = {"b": "where(t < 30, 0.5, 0.1)", "g": es.Covariate([0, 100], [0.1, 0.3]), "mu": 0.1}
    model = SEIR.replace(params=params, impulses={"once": es.Impulse({"S": "-S/2"}, at=5)})
    found = es.r0(model, at=[0, 30, 100]).squeeze()
    np.testing.assert_allclose(found, 0.75 * np.array([0.5 / 0.2, 0.1 / 0.26, 0.1 / 0.4]))
    assert es.r0(model, at=30).dims == ("model", "parameter")
    with pytest.raises(es.EpisimError, match=r"es.r0\(model, at="):
        es.r0(model)


def test_a_disease_in_a_predator_invades_the_cycle_and_not_its_centre():
    model = es.Model(
        "eco",
        {
            "X": "X*(1 - X) - X*(S + I)/(0.25 + X)",
            "S": "X*(S + I)/(0.25 + X) - S/2 - beta*S*I",
            "I": "beta*S*I - I",
        },
        infected=["I"],
        params={"beta": 3},
        initial={"X": 0.5, "S": 0.2, "I": 0.01},
    )

    def slope(t, y):
        eaten = y[0] * y[1] / (0.25 + y[0])
        return [y[0] * (1 - y[0]) - eaten, eaten - y[1] / 2, y[1]]

    solved = solve_ivp(
        slope,
        (0, 600),
        [0.5, 0.2, 0],
        "DOP853",
        events=lambda t, y: y[0] - 0.5,
        rtol=1e-11,
        atol=1e-13,
    )
    mean = np.diff(solved.y_events[0][[-3, -1], 2])[0] / np.diff(solved.t_events[0][[-3, -1]])[0]
    assert_both_methods(model, 3 * mean - 1)
    assert es.r0(model).item() == pytest.approx(3 * mean, rel=1e-6)
    assert es.critical_value(model, "beta", (1, 9))["value"] == pytest.approx(1 / mean, rel=1e-6)
    assert not es.equilibria(model)["stable"].any()


def test_an_allee_host_ends_where_its_start_leads():
    drift = {"S": "S*(S - 0.3)*(1 - S) - S*I", "I": "2*S*I - I"}
    model = es.Model("allee", drift, infected=["I"])
    found = es.r0(model, initial={"S": [0.29, 0.31, 50], "I": 0.01})
    np.testing.assert_allclose(found[0], [0, 2, 2])
    with pytest.raises(es.EpisimError, match="Give `initial`"):
        es.r0(model)


@pytest.mark.parametrize(
    ("drift", "infected", "ends"),
    [
        ({"S": "-S*I", "I": "S*I + R*I/2 - I/5", "R": "I/5 - R*I/2"}, ["I"], False),
        ({"S": "-S*I", "I": "S*I + R*I/10 - I/5", "R": "I/5 - R*I/10"}, ["I"], True),
        ({"S": "-S*I", "I": "S*I", "R": "0"}, ["I"], False),
        ({"S": "-S*I", "I": "S*I - I/5 + R/50", "R": "I/5 - R/50"}, ["I", "R"], False),
        ({"S": "-S*I/(S + I + R)", "I": "S*I/(S + I + R) - I/5", "R": "I/5"}, ["I"], True),
        (
            {"S": "-(R/1000 + I/10)*S", "I": "(R/1000 + I/10)*S - I/5", "R": "R*(1 - R)"},
            ["I", "R"],
            False,
        ),
    ],
    ids=["reinfection", "weak reinfection", "no recovery", "relapse", "sir", "spillover"],
)
def test_an_outbreak_is_an_epidemic_that_ends(drift, infected, ends):
    model = es.Model("m", drift, infected=infected, initial={"S": 0.99, "I": 0.01, "R": 0})
    found = exponent(model)
    assert (found["exponent"] > 0, found["outbreak"]) == (True, ends)


def test_hosts_that_die_out_under_standard_incidence_are_refused():
    drift = {"S": "-S/100 - S*I/(S + I)", "I": "S*I/(S + I) - I/2"}
    for function in (es.r0, es.invasion_exponent):
        with pytest.raises(es.EpisimError, match="shares of the population"):
            function(es.Model("m", drift, infected=["I"]))


def test_those_exposed_at_the_start_count_towards_a_closed_population():
    drift = {"S": "g*I - S*I", "E": "S*I - E", "I": "E - g*I"}
    model = es.Model("seis", drift, infected=["E", "I"], params={"g": 50})
    assert es.r0(model, initial={"S": 60, "E": 40, "I": 0}).item() == pytest.approx(2)


@pytest.mark.parametrize("time", [1, 1 / 86400])
@pytest.mark.parametrize("bacteria", [1e-12, 1, 1e8, 1e12])
@pytest.mark.parametrize("people", [1e-12, 1e12])
def test_cholera_has_the_same_equilibria_in_any_units(people, bacteria, time):
    rates = {"n": 1e-4, "a": 1, "r": 0.2, "e": 10 * bacteria / people, "nb": 0.33}
    model = es.Model(
        "cholera",
        {"S": "n*(H - S) - a*B/(K + B)*S", "I": "a*B/(K + B)*S - r*I", "B": "e*I - nb*B"},
        infected=["I", "B"],
        params={k: v * time for k, v in rates.items()} | {"H": 1e4 * people, "K": 1e6 * bacteria},
        initial={"S": "H", "I": people, "B": 0},
    )
    found = es.equilibria(model).squeeze()
    endemic = 1e-4 * (1e4 * 10 - 0.2 * 1e6 * 0.33) / (0.2 * 10 * (1 + 1e-4))
    growth = (math.sqrt(0.13**2 + 0.4) - 0.53) / 2
    np.testing.assert_allclose(found["I"] / people, [0, endemic], rtol=1e-8)
    assert found["stable"].values.tolist() == [False, True]
    assert found["growth_rate"][0] / time == pytest.approx(growth)
    assert es.r0(model).item() == pytest.approx(0.1 / 0.066)
    assert exponent(model)["exponent"] / time == pytest.approx(growth)


@pytest.mark.parametrize("N", [1e3, 1e7, 1e13])
def test_a_transmission_rate_beside_head_counts_is_not_rounded_away(N):
    model = es.Model(
        "ou",
        {"S": "mu*N - mu*S - b*S*I", "I": "b*S*I - (mu + g)*I", "b": "(bb - b)/2"},
        diffusion={"W": {"b": "s"}},
        infected=["I"],
        bounds={"b": FREE},
        params={"N": N, "mu": 0.01, "g": 0.2, "bb": 0.42 / N, "s": 0.1 / N},
        initial={"S": N, "I": 10, "b": 0},
    )
    assert es.r0(model).item() == pytest.approx(2)
    assert_both_methods(model, 0.21)
    np.testing.assert_allclose(es.equilibria(model)["S"].squeeze(), [N, N / 2])


def test_a_simulated_exponent_is_as_precise_in_seconds_as_in_days():
    def in_days(time):
        regimes = es.Regimes([[-time, time], [time, -time]], {"A": [2, 0], "b": [2, 0]})
        drift = {"S": "u*(A - S - b*S*I)", "I": "u*(b*S*I - I)"}
        found = exponent(es.Model("m", drift, infected=["I"], regimes=regimes, params={"u": time}))
        return found["exponent"] / time, found["stderr"] / time

    for value, error in map(in_days, (1, 1 / 86400, 365)):
        assert abs(value - 1 / 3) < 4 * error < 0.02


def test_a_total_is_found_over_a_common_denominator():
    drift = {"S": "-S*I/(1 + I)", "I": "I*(S - I/5 - 1/5)/(I + 1)", "R": "I/5"}
    model = es.Model("m", drift, infected=["I"], initial={"S": 0.9, "I": 0.1, "R": 0})
    assert es.equilibria(model)["R"].item() == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("effect", "mark", "mean_log"),
    [("(exp(-z) - 1)*I", es.Exponential(0.5), -0.5), ("(z - 1)*I", es.LogNormal(-1, 4), -1)],
)
def test_a_jump_that_leaves_very_little_does_not_end_the_infection(effect, mark, mean_log):
    jumps = {"N": es.Jumps({"I": effect}, rate=2, mark=mark, compensated=False)}
    model = es.Model("m", {"I": "I*(1 - I)"}, jumps=jumps, infected=["I"])
    assert exponent(model)["exponent"] == pytest.approx(1 + 2 * mean_log, abs=1e-9)


def test_a_counter_hides_no_equilibrium():
    model = SIR.replace(drift={**SIR.drift, "C": "b*S*I"}, initial={"C": 0})
    found = es.equilibria(model).squeeze()
    np.testing.assert_allclose(found["S"], [1, 0.0503 / 0.15])
    np.testing.assert_array_equal(found["C"], [0, np.inf])
    assert found["stable"].values.tolist() == [False, True]
    closed = es.equilibria("kermack_mckendrick", initial={"S": 90, "I": 7, "R": 3}).squeeze()
    assert [closed[state].item() for state in "SIR"] == pytest.approx([90, 0, 10])


def r0_of(drift, infected=("I",), **params):
    return es.r0(es.Model("m", drift, infected=infected, params=params)).item()


@pytest.mark.parametrize(
    "incidence",
    [
        "(1 - p)*b*S*I",
        "b*S*I - p*b*S*I",
        "I*(b*S - S*p*b)",
        "-(p - 1)*I*S*b",
        "0.6*S*I - 0.18*S*I",
        "b*S*I - 0.18*S*I",
        "b*S*I/(S + I) - b*p*I*S/(I + S)",
        "S*(1 - exp(-b*I)) - p*S*(1 - exp(-b*I))",
    ],
)
def test_masks_give_one_r0_however_they_are_spelt(incidence):
    drift = {"S": f"mu - mu*S - ({incidence})", "I": f"{incidence} - (g + mu)*I"}
    assert r0_of(drift, b=0.6, g=0.2, mu=0.02, p=0.3) == pytest.approx(0.42 / 0.22)


@pytest.mark.parametrize(
    "drift",
    [
        "(1 - p)*b*I*(N - I)/N - g*I",
        "b*I - b*I^2/N - p*b*I + p*b*I*I/N - g*I",
        "(b - p*b - g)*I - (b - p*b)*I^2/N",
        "0.6*I*(1 - I) - 0.18*I*(1 - I) - 0.2*I",
        "3*g*I*(1 - I) - 0.9*g*I*(1 - I) - g*I",
        "b*I - p*b*I - g*I",
        "b*I*(1 - p) - 2*g*I*(1 - q)",
    ],
)
def test_an_implicit_population_gives_one_r0_however_it_is_spelt(drift):
    assert r0_of({"I": drift}, b=0.6, g=0.2, p=0.3, N=70, q=0.5) == pytest.approx(2.1)


@pytest.mark.parametrize("p", [3.6, 10])
@pytest.mark.parametrize("target_loss", ["k*V*T", "0"])
def test_absorbing_virions_is_a_transition(p, target_loss):
    drift = {"T": f"l - d*T - {target_loss}", "I": "k*V*T - de*I", "V": "p*I - c*V - k*V*T"}
    assert r0_of(drift, ["I", "V"], l=10, d=0.01, k=1e-3, de=1, p=p, c=3) == pytest.approx(p / 4)


@pytest.mark.parametrize(
    ("drift", "infected", "expected"),
    [
        ({"S": "r*S*(1 - S - I) - b*S*I", "I": "b*S*I - g*I - c*(S + I)*I"}, ["I"], 0.6 / 0.3),
        ({"V": "c - r*V", "I": "b*I*(1 - I - V) - g*I"}, ["I"], 0.6 * 0.8 / 0.2),
        ({"S": "r - r*S - b*S*I", "P": "r - r*P + c*P*I", "I": "b*S*I - g*I - c*P*I"}, ["I"], 2),
        ({"E": "b*I - r*E", "I": "r*E - g*I"}, ["E", "I"], 3),
        (
            {"S": "r - r*S - b*S*I", "I": "b*S*I - g*I/(1 + I)", "T": "g*I/(1 + I) - r*T"},
            ["I", "T"],
            3,
        ),
        (
            {"S": "r - r*S - b*S*I", "E": "(1 - c)*b*S*I - r*E", "I": "c*b*S*I + r*E - g*I"},
            ["E", "I"],
            3,
        ),
        ({"I": "c*I*(1 - I) - g*I", "J": "b*J - g*J"}, ["I", "J"], 3),
    ],
    ids=["crowding", "vaccinated", "predator", "linear", "treatment", "fast and slow", "strains"],
)
def test_r0_is_the_one_that_a_paper_would_give(drift, infected, expected):
    assert r0_of(drift, infected, b=0.6, g=0.2, c=0.1, r=0.5) == pytest.approx(expected)


def test_rates_that_scale_but_are_no_matrix_are_simulated():
    model = es.Model(
        "mating", {"F": "sqrt(F*M) - F/2", "M": "sqrt(F*M) - M/2"}, infected=["F", "M"]
    )
    found = exponent(model)
    assert (found["method"], found["exponent"]) == ("simulation", pytest.approx(0.5, abs=1e-3))
    with pytest.raises(es.EpisimError, match="no next-generation matrix"):
        es.r0(model)


def test_a_term_that_rounds_to_zero_is_named_with_a_mend():
    model = es.Model("frost", {"I": "5*(1 - (1 - p)^I) - I"}, infected=["I"], params={"p": 0.1})
    truth = -5 * math.log(0.9) - 1
    assert exponent(model)["exponent"] == pytest.approx(truth)
    with pytest.warns(es.EpisimWarning, match="rounds to zero"):
        es.simulate(model, initial={"I": 1}, t_end=1)
    assert_both_methods(model.replace(drift={"I": "-5*expm1(I*log1p(-p)) - I"}), truth)
