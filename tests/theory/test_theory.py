"""Thresholds of models that are typed here, against results derived by hand."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats
from scipy.integrate import quad, solve_ivp
from support import EXAMPLES, REFERENCE, assert_mean, nothing_computed

import episim as es

SEIR = es.Model(
    "seir",
    {"S": "A - mu*S - beta*S*I", "E": "beta*S*I - (mu + k)*E", "I": "k*E - (mu + gamma)*I"},
    infected=["E", "I"],
    params={"A": 0.2, "mu": 0.1, "beta": 0.45, "k": 0.5, "gamma": 0.2},
)
HOST_VECTOR = es.Model(
    "host_vector",
    {"H": "beta*V*(1 - H) - g*H", "V": "c*H*(1 - V) - m*V"},
    bounds={"H": (0, 1), "V": (0, 1)},
    infected=["H", "V"],
    params={"beta": 0.6, "c": 0.4, "g": 0.1, "m": 0.3},
)
PATCHES = es.Model(
    "patches",
    {
        "S1": "-beta*S1*I1/(S1 + I1) + g*I1",
        "I1": "beta*S1*I1/(S1 + I1) - g*I1 + d*(I2 - I1)",
        "S2": "1 - S2 - b2*S2*I2",
        "I2": "I2*(b2*S2 - g) + d*(I1 - I2)",
    },
    infected=["I1", "I2"],
    params={"beta": 0.9, "b2": 0.2, "g": 0.5, "d": 0.1},
    initial={"S1": 90, "I1": 10, "S2": 1, "I2": 0},
)


def exponent(model, **options):
    return es.invasion_exponent(model, **options).compute().squeeze()


def assert_estimates(result, truth):
    assert result["method"] == "simulation"
    assert abs(result["exponent"] - truth) < 4 * result["stderr"]


@pytest.mark.parametrize(
    ("model", "infections", "transitions", "critical"),
    [
        (SEIR, [[0, 0.9], [0, 0]], [[0.6, 0], [-0.5, 0.3]], 0.18),
        (HOST_VECTOR, [[0, 0.6], [0.4, 0]], [[0.1, 0], [0, 0.3]], 0.075),
        (PATCHES, [[0.9, 0], [0, 0.2]], [[0.6, -0.1], [-0.1, 0.6]], 0.575),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_fresh_models_get_r0_exponent_and_critical_value(model, infections, transitions, critical):
    F, V = np.array(infections), np.array(transitions)
    assert es.r0(model).item() == pytest.approx(max(np.linalg.eigvals(F @ np.linalg.inv(V))))
    growth = max(np.linalg.eigvals(F - V))
    assert exponent(model, method="exact")["exponent"] == pytest.approx(growth, abs=1e-10)
    assert_estimates(exponent(model, method="simulation"), growth)
    assert es.critical_value(model, "beta", (0.01, 2))["value"] == pytest.approx(critical, rel=1e-9)


def test_new_infections_can_be_declared():
    vertical = es.get_model("sirs_dual").replace(new_infections={"I": "beta*S*I + q*b*I"})
    assert es.r0(vertical).item() == pytest.approx((0.04 * 5 + 0.002) / 0.12)


@pytest.mark.parametrize(
    "drift", ["I*(beta*(1 - I) - g)", "beta*I - beta*I^2 - g*I", "-g*I + (1 - I)*I*beta"]
)
def test_r0_does_not_depend_on_how_the_drift_is_written(drift):
    model = es.Model("sis", {"I": drift}, infected=["I"], params={"beta": 0.9, "g": 0.3})
    assert es.r0(model).item() == pytest.approx(3)


def test_root_noise_does_not_bar_an_r0():
    assert es.r0(SEIR.replace(diffusion={"W": {"I": "sqrt(I)"}})).item() == pytest.approx(2.5)


def test_the_infected_count_towards_a_closed_population():
    drift = {"S": "g*I - beta*S*I", "I": "beta*S*I - g*I", "cases": "beta*S*I"}
    model = es.Model("closed", drift, infected=["I"], params={"beta": 0.01, "g": 0.5})
    start = {"S": 60, "I": 40, "cases": 0}
    assert es.r0(model, initial=start).item() == pytest.approx(2)
    assert not exponent(model, initial=start)["outbreak"]
    with pytest.raises(es.EpisimError, match="Give `initial`"):
        es.r0(model)


def test_elasticities_match_their_formulas():
    found = es.sensitivity(SEIR).squeeze()
    expected = {"A": 1, "beta": 1, "k": 1 / 6, "gamma": -2 / 3, "mu": -1 - 1 / 6 - 1 / 3}
    assert dict(zip(found["wrt"].values, found.values, strict=True)) == pytest.approx(
        expected, abs=1e-7
    )


def test_equilibria_and_their_stability():
    found = es.equilibria(SEIR, params={"beta": [0.1, 0.45]}).squeeze()
    np.testing.assert_allclose(found["S"], [[2, np.nan], [2, 0.8]])
    np.testing.assert_allclose(found["I"], [[0, np.nan], [0, 1 / 3]])
    assert found["stable"].values.tolist() == [[True, False], [False, True]]
    assert found["disease_free"].values.tolist() == [[True, False], [True, False]]


@pytest.mark.parametrize(
    ("model", "example"), [(m, e) for m, e in EXAMPLES if "I_star" in REFERENCE[m][e]["criteria"]]
)
def test_endemic_equilibria_match_the_reference(model, example):
    found = es.equilibria(model, example=example).squeeze()
    np.testing.assert_allclose(
        found["I"], [0, REFERENCE[model][example]["criteria"]["I_star"]], rtol=1e-8
    )
    assert found["stable"].values.tolist() == [False, True]


def test_a_bistable_model_persists_although_it_cannot_invade():
    model = es.Model(
        "bistable",
        {"I": "-I*(I - 0.2)*(I - 0.7)"},
        diffusion={"W": {"I": "0.02*I"}},
        infected=["I"],
        initial={"I": 0.6},
    )
    found = es.equilibria(model).squeeze()
    np.testing.assert_allclose(found["I"], [0, 0.2, 0.7])
    assert found["stable"].values.tolist() == [True, False, True]
    verdict = es.simulate(model, t_end=200).epi.verdict().compute().squeeze()
    assert (verdict["exact"], verdict["simulated"], verdict["conflict"]) == (
        "extinction",
        "persistence",
        True,
    )


def test_seasons_with_several_infected_states_give_the_floquet_exponent():
    model = SEIR.replace(params={"beta": "0.3*(1 + 0.8*cos(t/2))"}, period="4*pi")

    def field(t, y):
        return ([[-0.6, 0.6 * (1 + 0.8 * math.cos(t / 2))], [0.5, -0.3]] @ y.reshape(2, 2)).ravel()

    solved = solve_ivp(field, (0, 4 * math.pi), np.eye(2).ravel(), rtol=1e-11, atol=1e-13)
    floquet = math.log(max(np.linalg.eigvals(solved.y[:, -1].reshape(2, 2)))) / (4 * math.pi)
    assert exponent(model)["exponent"] == pytest.approx(floquet, abs=1e-8)
    assert_estimates(exponent(model, method="simulation"), floquet)
    with pytest.raises(es.EpisimError, match="R0 does not apply"):
        es.r0(model)


def test_seasonal_births_are_averaged_with_the_transmission():
    drift = {"S": "1 + sin(t) - S - beta*S*I", "I": "beta*S*I - I"}
    model = es.Model("births", drift, infected=["I"], params={"beta": "1 + sin(t)"}, period="2*pi")
    # S = 1 + (sin t - cos t)/2
    assert exponent(model, method="exact")["exponent"] == pytest.approx(0.25, abs=1e-9)
    assert_estimates(exponent(model, method="simulation"), 0.25)


def test_switched_recruitment_is_averaged_with_the_transmission():
    regimes = es.Regimes([[-1, 1], [1, -1]], {"A": [2, 0], "beta": [2, 0]})
    drift = {"S": "A - S - beta*S*I", "I": "beta*S*I - I"}
    model = es.Model("switched", drift, infected=["I"], regimes=regimes)
    assert_estimates(exponent(model), 1 / 3)  # the mean of S in regime 0 is 4/3


def test_two_noisy_susceptible_groups_have_a_closed_form():
    model = es.Model(
        "vaccinated",
        {"S": "1 - S - S*I", "V": "S/2 - V/2 - V*I/4", "I": "(S + V/4)*I - I"},
        diffusion={"W": {"S": "0.4*S"}, "U": {"V": "0.3*V"}, "B": {"I": "0.5*(S + V)*I"}},
        infected=["I"],
    )
    ss = 2 / (2 - 0.16)
    sv = (1 + ss / 2) / 1.5
    truth = 0.25 - 0.125 * (ss + 2 * sv + sv / (1 - 0.09))
    assert exponent(model, method="exact")["exponent"] == pytest.approx(truth, abs=1e-12)
    assert_estimates(exponent(model, method="simulation", tol=0.002), truth)


def test_susceptibles_with_no_second_moment_give_minus_infinity():
    found = exponent("sir_dual", params={"sigma1": 0.4, "sigma_beta": [0, 0.01]})["exponent"]
    np.testing.assert_allclose(found, [0.144 - 0.18 - 0.05 + math.log(1.05), -np.inf])


def test_logistic_susceptibles_are_averaged_by_quadrature():
    drift = {"S": "S*(1 - S) - S*I", "I": "beta*S*I - I/2"}
    model = es.Model(
        "logistic", drift, diffusion={"W": {"S": "0.8*S"}}, infected=["I"], params={"beta": 1}
    )
    assert exponent(model, method="exact")["exponent"] == pytest.approx(0.5 - 0.32, abs=1e-9)


def test_the_faster_of_two_strains_sets_the_exponent():
    model = es.Model(
        "strains",
        {"I": "0.5*I*(1 - I - J)", "J": "0.3*J*(1 - I - J)", "Q": "I - Q"},
        diffusion={"W": {"I": "s*I"}},
        infected=["I", "J", "Q"],
    )
    np.testing.assert_allclose(exponent(model, params={"s": [0.2, 1]})["exponent"], [0.48, 0.3])


def test_siri_without_jumps_has_its_bessel_formula():
    found = exponent("siri_levy", params={"jump_rate": 0, "sigma_beta": [0.2, 1]})["exponent"]
    noise = np.array([0.4, 2]) ** 2
    p, w = 0.8 / noise - 1, 4 * 0.2857 / noise
    np.testing.assert_allclose(
        found, 0.2857 * special.kv(p + 1, w) / special.kv(p, w) - 0.3357, atol=1e-10
    )


@pytest.mark.parametrize(
    ("model", "example"), [(m, e) for m, e in EXAMPLES if not REFERENCE[m][e]["exponent"][1]]
)
def test_simulation_agrees_with_each_exact_exponent(model, example):
    found = exponent(model, example=example, method="simulation", tol=0.003)
    assert found["stderr"] <= 0.003
    assert_estimates(found, REFERENCE[model][example]["exponent"][0])


@pytest.mark.parametrize(
    ("model", "example"), [("sis_switching", "extinction"), ("sis_vertical", "counterexample")]
)
def test_standard_errors_cover_as_often_as_they_claim(model, example):
    truth = REFERENCE[model][example]["exponent"][0]
    runs = [
        exponent(model, example=example, method="simulation", tol=0.01, seed=k) for k in range(120)
    ]
    scores = np.array([(run["exponent"] - truth) / run["stderr"] for run in runs])
    assert_mean(scores, 0)
    for level in (1, 2):
        covered = int((abs(scores) < level).sum())
        assert stats.binomtest(covered, len(scores), 2 * stats.norm.cdf(level) - 1).pvalue > 0.005


def test_a_simulated_exponent_is_lazy_and_mixes_with_closed_forms():
    params = {"sigma1": 0, "eta1": 0, "sigma2": 0, "sigma4": 0, "eta2": 0.1, "eta4": 0.1}
    with nothing_computed():
        result = es.invasion_exponent("sir_delay", params=params | {"sigma1": [0.1, 0, 0.2]})
    assert result["method"].values.tolist() == [["simulation", "closed form", "simulation"]]
    noise_free = (-0.64 + math.sqrt(0.46**2 + 0.36 * 1.3)) / 2
    assert result["exponent"][0, 1].values == pytest.approx(noise_free - 0.1 + math.log(1.1))
    result.to_netcdf("exponent.nc")
    xr.testing.assert_identical(xr.load_dataset("exponent.nc"), result.compute())


def test_a_spent_budget_is_reported():
    with pytest.warns(es.EpisimWarning, match="did not reach tol"):
        assert exponent("sir_delay", tol=1e-4, max_steps=1e6)["stderr"] > 1e-4


def test_a_phase_boundary_is_nan_where_the_bracket_has_no_crossing():
    with pytest.warns(es.EpisimWarning, match="1 of 3 parameter sets"):
        found = es.critical_value(
            "sis_gray", "sigma_beta", (0, 0.02), params={"beta": [0.002, 0.005, 0.01]}
        )
    np.testing.assert_allclose(found["value"][0], np.sqrt([np.nan, 0.5, 1.5]) / 100, rtol=1e-10)


def test_a_simulated_critical_value_has_an_honest_error():
    options = {"method": "simulation", "tol": 0.004}
    runs = [
        es.critical_value("sis_gray", "sigma_beta", (0, 0.012), seed=k, **options)
        for k in range(16)
    ]
    scores = [((run["value"] - math.sqrt(0.5) / 100) / run["stderr"]).item() for run in runs]
    assert 0.001 < stats.chi2.cdf(np.square(scores).sum(), len(scores)) < 0.999


ROOTED = es.Model("rooted", {"I": "I"}, diffusion={"W": {"I": "sqrt(I)"}}, infected=["I"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: es.invasion_exponent(ROOTED), "no linearisation"),
        (lambda: es.r0(es.Model("m", {"I": "0.1 - I"}, infected=["I"])), "no disease-free state"),
        (lambda: es.r0(SEIR, params={"mu": 0}), "no disease-free state"),
        (lambda: es.r0(es.Model("m", {"I": "-I"})), "names no infected"),
        (lambda: es.invasion_exponent(SEIR, params={"beta": "1 + sin(t)"}), "Give the period"),
        (
            lambda: es.invasion_exponent("sirs_periodic", params={"k": "1 + sin(1.1*t)"}),
            "do not repeat",
        ),
        (lambda: es.invasion_exponent("sir_delay", method="exact"), "takes simulation"),
        (lambda: es.invasion_exponent(SEIR, tol=0), "tol is 0"),
        (lambda: es.critical_value(SEIR, "beta", (1, 2)), "no crossing"),
        (lambda: es.critical_value(SEIR, "bet", (1, 2)), "Did you mean 'beta'"),
        (lambda: es.critical_value("sis_gray", "beta", (-1, 2)), "beta must be at least 0"),
        (lambda: es.equilibria("sirs_periodic"), "equilibria do not apply"),
        (lambda: es.stationary_density("sis_levy"), "has jumps"),
        (lambda: es.stationary_density("sir_levy"), "has 3 states"),
        (lambda: es.stationary_density("sis_gray", example="extinction"), "no stationary density"),
    ],
)
def test_what_does_not_apply_says_so(call, message):
    with pytest.raises(es.EpisimError, match=message):
        call()


@pytest.mark.parametrize("sigma", [0.0002, 0.003, 0.006, 0.00705])
def test_the_density_of_sis_gray_is_its_closed_form(sigma):
    x = np.linspace(-10, 110, 241)
    found = es.stationary_density("sis_gray", params={"sigma_beta": sigma}, x=x).squeeze()
    b = 0.5 / (100 * sigma) ** 2
    a, inside = b - 1, (x > 0) & (x < 100)
    u = x[inside] / (100 - x[inside])
    expected = stats.gamma.pdf(u, a, scale=1 / b) * b**2 * (1 + u) ** 4 / (100 * ((a + b) ** 2 + a))
    np.testing.assert_allclose(found[inside], expected, rtol=1e-5, atol=1e-12)
    assert not found[~inside].any()


@pytest.mark.parametrize(
    ("drift", "noise", "bounds", "law"),
    [
        ("-x", "1", (None, None), stats.norm(0, math.sqrt(0.5))),
        ("0.2 - x", "sqrt(x)", (0, None), stats.gamma(0.4, scale=0.5)),
        ("1 - x", "x", (0, None), stats.invgamma(3, scale=2)),
    ],
)
def test_densities_on_unbounded_ranges(drift, noise, bounds, law):
    model = es.Model("m", {"x": drift}, diffusion={"W": {"x": noise}}, bounds={"x": bounds})
    x = law.ppf([0.001, 0.3, 0.9, 0.9999])
    np.testing.assert_allclose(es.stationary_density(model, x=x).squeeze(), law.pdf(x), rtol=1e-7)


def test_a_density_with_two_modes():
    model = es.Model(
        "wells", {"x": "x - x^3"}, diffusion={"W": {"x": "0.4"}}, bounds={"x": (None, None)}
    )
    x = np.array([-1, 0, 1.1])
    shape = np.vectorize(lambda x: math.exp((x**2 - x**4 / 2) / 0.16))
    expected = shape(x) / quad(shape, -4, 4)[0]
    np.testing.assert_allclose(es.stationary_density(model, x=x).squeeze(), expected, rtol=1e-7)


@pytest.mark.parametrize("example", ["persistence", "persistence_2"])
def test_the_density_of_sis_nonlinear_matches_its_histogram(example):
    ds = es.simulate("sis_nonlinear", example=example, seeds=5000, times=[150])
    counted = ds.epi.stationary_histogram(bins=12).compute().squeeze()
    edges = np.append(counted["left"], counted["right"][-1])
    exact = es.stationary_density(
        "sis_nonlinear", example=example, x=np.linspace(edges[1], edges[-1], 2201)
    )
    above = exact.squeeze().cumulative_integrate("x").values[::200]
    expected = np.append(1 - above[-1], np.diff(above))
    observed = counted["density"].values * np.diff(edges)
    assert (abs(observed - expected) < 4 * np.sqrt(expected / 5000) + 1 / 5000).all()
