"""Stationary laws on the line, against closed forms and SciPy's quadrature."""

import math
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.integrate import quad
from support import reflected

import episim as es

FREE, POSITIVE, UNIT = (None, None), (0, None), (0, 1)


def diffusion(drift, noise, bounds=POSITIVE, **options):
    return es.Model(
        "m", {"x": drift}, diffusion={"W": {"x": noise}}, bounds={"x": bounds}, **options
    )


def density(model, x, **options):
    return es.stationary_density(model, x=x, **options).squeeze().values


def mean(model, body, **options):
    asked = model.replace(criteria={"m": f"stationary_mean({body})"}, initial={"x": 0.5})
    return es.criteria(asked, **options)["m"].squeeze().values


def integral(function, breaks):
    return sum(quad(function, a, b, epsabs=0, epsrel=1e-10)[0] for a, b in pairwise(breaks))


def driven(drift, noise, growth, bounds=POSITIVE, **options):
    """An infection whose growth rate is a function of one driver, x."""
    return es.Model(
        "driven",
        {"x": drift, "I": f"({growth})*I"},
        diffusion={"W": {"x": noise}},
        bounds={"x": bounds},
        infected=["I"],
        **options,
    )


def exponent(model, **options):
    found = es.invasion_exponent(model, method="exact", **options)
    assert (found["method"] == "quadrature").all()
    return found["exponent"].squeeze().values


BISTABLE = diffusion(
    "imp*(1 - x) + b*x^2*(1 - x) - g*x",
    "s*x*(1 - x)",
    UNIT,
    params={"b": 2, "g": 0.3, "imp": 0.005, "s": 0.1},
)


@pytest.mark.parametrize("s", [0.1, 0.05, 0.03, 0.02, 0.01, 1e-3, 1e-4])
def test_a_bistable_model_with_weak_noise_has_its_normalised_density(s):
    def potential(x):
        logit = np.log(x / (1 - x))
        return 2 * (0.005 * (logit - 1 / x) - 2 * np.log1p(-x) - 0.3 * (logit + 1 / (1 - x))) / s**2

    x = np.linspace(1e-4, 0.9999, 400_001)
    log_density = potential(x) - 2 * np.log(x * (1 - x))
    expected = np.exp(log_density - log_density.max())
    expected /= np.trapezoid(expected, x)
    held = expected > 1e-30
    np.testing.assert_allclose(density(BISTABLE, x[held], params={"s": s}), expected[held], 1e-6)


# Each is in terms of u = x/unit: drift, noise, bounds and law.
LAWS = {
    "normal": ("4 - u", "sqrt(2)", FREE, stats.norm(4)),
    "narrow normal": ("-7 - u", "1e-5*sqrt(2)", FREE, stats.norm(-7, 1e-5)),
    "cauchy": ("0", "sqrt(1 + u^2)", FREE, stats.cauchy()),
    "laplace": ("where(u > 3, -1, 1)", "sqrt(2)", FREE, stats.laplace(3)),
    "gamma": ("0.2 - u", "sqrt(u)", POSITIVE, stats.gamma(0.4, scale=0.5)),
    "near extinction": ("u*(0.51 - u)", "u", POSITIVE, stats.gamma(0.02, scale=0.5)),
    "long tail": ("1 + 0.45*u", "u", POSITIVE, stats.invgamma(0.1, scale=2)),
    "shifted": ("5.3 - u", "sqrt(u - 5)", (5, None), stats.gamma(0.6, 5, 0.5)),
    "upper bound": ("1 - u", "sqrt(2*(2 - u))", (None, 2), stats.weibull_max(1, 2)),
    "beta": ("0.3*(1 - u) - 0.6*u", "sqrt(2*u*(1 - u))", UNIT, stats.beta(0.3, 0.6)),
    "reflected once": ("1 - u", "sqrt(2)", POSITIVE, stats.truncnorm(-1, np.inf, 1)),
    "reflected twice": ("1 - u", "sqrt(2)", (2, 3), stats.truncnorm(1, 2, 1)),
    "uniform": ("0", "1", (-1, 3), stats.uniform(-1, 4)),
    "boundary layer": ("1", "1e-3*sqrt(2)", UNIT, stats.weibull_max(1, 1, 1e-6)),
    "undeclared bound": ("2 - 5*u", "sqrt(2*u*abs(1 - u))", POSITIVE, stats.beta(2, 3)),
    "no noise past it": ("2 - 2.7*u", "sqrt(2*u*max(1 - u, 0))", POSITIVE, stats.beta(2, 0.7)),
    "undeclared at 0": ("1 - u", "u", FREE, stats.invgamma(3, scale=2)),
}


def rescaled(name, unit, rate):
    drift, noise, bounds, law = LAWS[name]
    model = diffusion(
        f"{rate * unit}*({drift})",
        f"{rate**0.5 * unit}*({noise})",
        tuple(bound and bound * unit for bound in bounds),
        derived={"u": f"x/{unit}"},
    )
    return model, law


@pytest.mark.parametrize(("unit", "rate"), [(1, 1), (1e-12, 1), (1e-8, 86400), (1e12, 1 / 86400)])
@pytest.mark.parametrize("name", LAWS)
def test_known_laws_in_any_units(name, unit, rate):
    model, law = rescaled(name, unit, rate)
    u = law.ppf([0.001, 0.1, 0.5, 0.9, 0.999])
    np.testing.assert_allclose(density(model, u * unit) * unit, law.pdf(u), rtol=1e-6)


@pytest.mark.parametrize("name", [name for name in LAWS if name != "near extinction"])
def test_default_points_span_and_resolve_the_mass(name):
    model, law = rescaled(name, 1e-8, 1)
    found = es.stationary_density(model).squeeze()
    low, high = law.cdf(found["x"].values[[0, -1]] / 1e-8)
    assert max(low, 1 - high) < 1e-5
    assert found.integrate("x") == pytest.approx(1, abs=3e-3)


def test_default_points_follow_the_units():
    small, large = (es.stationary_density(rescaled("normal", u, 1)[0])["x"] for u in (1e-12, 1e12))
    assert len(small) == 401
    np.testing.assert_allclose(small.values * 1e12, large.values / 1e12, atol=1e-6)


def test_default_points_span_every_set_of_a_large_sweep():
    centres = np.zeros(600)
    centres[301] = 50
    model = diffusion("c - x", "1", FREE, params={"c": 0})
    assert es.stationary_density(model, params={"c": centres})["x"].max() > 53


@pytest.mark.parametrize("s", [0.1, 1e-2, 1e-3, 3e-4])
def test_narrow_peaks_far_apart_share_the_mass(s):
    # The potential is -(x(x - 1)(x - 3))²/s², so all three peaks are equally high.
    model = diffusion("-x*(x - 1)*(x - 3)*(3*x^2 - 8*x + 3)", f"{s}", FREE)

    def shape(x):
        return math.exp(-((x * (x - 1) * (x - 3) / s) ** 2))

    whole = sum(integral(shape, [peak - 4 * s, peak, peak + 4 * s]) for peak in (0, 1, 3))
    np.testing.assert_allclose(density(model, [0, 1, 3]), 1 / whole, rtol=1e-6)
    assert es.stationary_density(model).integrate("x") == pytest.approx(1, abs=3e-3)


@pytest.mark.parametrize(
    "inside", ["x > 2 and x < 2.001", "abs(x - 2.0005) < 0.0005", "x^2 - 4.001*x + 4.002 < 0"]
)
def test_a_narrow_step_in_the_drift_is_found_however_spelt(inside):
    model = diffusion(f"where({inside}, 1000, 0)", "sqrt(2)", (0, 5))
    whole = 2 + (math.e - 1) / 1000 + 2.999 * math.e
    np.testing.assert_allclose(density(model, [1, 4]), np.array([1, math.e]) / whole, rtol=1e-6)


def test_a_narrow_smooth_well_is_found():
    model = diffusion("-2e13*(x - 2.3)*exp(-((x - 2.3)/1e-6)^2)", "sqrt(2)", (0, 5))
    extra = 1e-6 * integral(lambda u: math.expm1(10 * math.exp(-u * u)), [-8, 0, 8])
    assert density(model, [1]) == pytest.approx(1 / (5 + extra), rel=1e-7)


def test_noise_that_jumps_with_the_state():
    model = diffusion("-x", "where(x > 0.3, 2, 1)", FREE)

    def shape(x):
        return math.exp(0.09 - x * x) if x <= 0.3 else math.exp((0.09 - x * x) / 4) / 4

    x = [-1, 0.299, 0.301, 3]
    expected = np.array([shape(at) for at in x]) / integral(shape, [-9, 0.3, 20])
    np.testing.assert_allclose(density(model, x), expected, rtol=1e-7)


@pytest.mark.parametrize("initial", [None, {"x": 10}, {"x": 150}])
@pytest.mark.parametrize("noise", ["0.003*x*(100 - x)", "0.3*x - 0.003*x^2"])
def test_the_law_stays_below_a_zero_of_the_noise(noise, initial):
    x = np.linspace(-10, 200, 43)
    found = density(diffusion("0.005*x*(100 - x) - 0.25*x", noise), x, initial=initial)
    b, u = 0.5 / 0.3**2, x[3:22] / (100 - x[3:22])
    expected = np.zeros(43)
    expected[3:22] = stats.gamma.pdf(u, b - 1, scale=1 / b) * b**2 * (1 + u) ** 4
    np.testing.assert_allclose(found, expected / (100 * ((2 * b - 1) ** 2 + b - 1)), rtol=1e-6)


@pytest.mark.parametrize("square", ["(x - 0.3)^2", "x^2 - 0.6*x + 0.09"])
def test_a_double_zero_of_the_noise_is_found_however_spelt(square):
    model = diffusion("1.3 - x", square, FREE)

    def shape(d):
        return math.exp(1 / d**2 - 2 / (3 * d**3)) / d**4

    expected = shape(0.7) / integral(shape, [0.01, 1, np.inf])
    np.testing.assert_allclose(density(model, [0.2, 1]), [0, expected], rtol=1e-7)


def test_a_drift_that_oscillates_over_an_unbounded_range():
    model = diffusion("-x*(2 + sin(30*x))", "sqrt(2)", FREE)

    def shape(x):
        return math.exp(-x * x + x * math.cos(30 * x) / 30 - math.sin(30 * x) / 900)

    expected = 1 / integral(shape, np.linspace(-7, 7, 50))
    assert density(model, [0]) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("risk", ["1 - 0.99^x", "1 - exp(x*log(0.99))"])
@pytest.mark.parametrize("s", [0.1, 1.3])
def test_a_risk_that_cancels_near_zero_is_not_taken_for_extinction(risk, s):
    def slope(x):
        return 2 * (-2 * math.expm1(x * math.log(0.99)) * (100 - x) / x - 1 - s**2) / (s**2 * x)

    model = diffusion(f"2*({risk})*(100 - x) - x", f"{s}*x")
    low, high = density(model, [30, 40])
    assert math.log(high / low) == pytest.approx(integral(slope, [30, 40]), abs=1e-7)
    assert es.stationary_density(model).integrate("x") == pytest.approx(1, abs=3e-3)


def test_the_start_chooses_between_ranges_that_the_process_cannot_leave():
    model = diffusion("x*(2 - abs(x))", "x", FREE)
    height = stats.gamma.pdf(1, 3, scale=0.5)
    found = density(model, [-1, 1], initial={"x": [-3, 3]})
    np.testing.assert_allclose(found, [[height, 0], [0, height]], rtol=1e-7)
    with pytest.raises(es.EpisimError, match=r"not unique.*Give `initial`"):
        es.stationary_density(model)


def test_a_reflecting_bound_has_the_density_beside_it():
    found = density(diffusion("-1", "sqrt(2)", UNIT), [-1e-9, 0, 1, 1 + 1e-9])
    np.testing.assert_allclose(found, np.array([0, 1, 1 / math.e, 0]) / (1 - 1 / math.e))


def test_a_set_does_not_depend_on_its_sweep():
    model = diffusion("c - x", "s*sqrt(2)", (0, "1/k"), params={"c": 1, "s": 1, "k": 1})
    sets = {"c": [1, 1, 1e9, 1e-9], "s": [1, 1, 1e5, 1e-9], "k": [0.5, 0, 0, 1]}
    together = mean(model, "x", params=pd.DataFrame(sets))
    for i, (c, s, k) in enumerate(zip(*sets.values(), strict=True)):
        law = stats.truncnorm(max(-c / s, -40), min((1 / k - c) / s, 40) if k else 40, c, s)
        assert together[i] == pytest.approx(law.mean(), rel=1e-8, abs=0)
        alone = mean(model, "x", params={"c": c, "s": s, "k": k})
        assert together[i] == pytest.approx(alone, rel=1e-13, abs=0)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (diffusion("x*(0.4 - x)", "x"), "dies out"),
        (diffusion("x*(0.5 - x)", "x"), "dies out"),
        (diffusion("x*(5 - x)", "0.01*sqrt(x)"), "dies out"),
        (diffusion("x*(5 - x)", "x^0.25"), "dies out"),
        (diffusion("-x*(x - 0.2)*(x - 0.7)", "0.001*x"), "dies out"),
        (diffusion("1", "x*(1 - x)", UNIT), "end at a bound"),
        (diffusion("0", "1", FREE), "without limit"),
        (diffusion("1 + x", "x"), "without limit"),
        (diffusion("1 - x", "s*x", params={"s": 0}), "noise is zero"),
        (diffusion("1 - x", "where(x > 0.5, x, 0)"), "noise is zero"),
        (diffusion("x - x^3", "1e-7", FREE), "double precision"),
    ],
)
def test_a_missing_density_is_refused_with_its_cause(model, cause):
    with pytest.raises(es.EpisimError, match=cause):
        es.stationary_density(model)


def test_each_cause_in_a_sweep_has_its_own_warning():
    model = diffusion("x*(1 - x)", "s*x", params={"s": 1})
    with pytest.warns(es.EpisimWarning) as caught:
        found = density(model, [1], params={"s": [0, 1, 2]})
    np.testing.assert_allclose(found, [np.nan, 2 * math.exp(-2), np.nan])
    no_noise, extinct = (str(warning.message) for warning in caught)
    assert "noise is zero" in no_noise
    assert "dies out" in extinct


@pytest.mark.parametrize(
    ("name", "body", "expected"),
    [
        ("near extinction", "x", 0.01),
        ("gamma", "log(x)", special.digamma(0.4) + math.log(0.5)),
        ("gamma", "x^-0.39", special.gamma(0.01) / special.gamma(0.4) * 2**0.39),
        ("long tail", "x^0.09", special.gamma(0.01) / special.gamma(0.1) * 2**0.09),
        ("beta", "x^2", stats.beta(0.3, 0.6).moment(2)),
        ("normal", "exp(3*x)", math.exp(16.5)),
        ("normal", "where(x > 14, 1, 0)", stats.norm.sf(10)),
        ("normal", "floor(x)", 3.5),
    ],
)
def test_stationary_means(name, body, expected):
    assert mean(rescaled(name, 1, 1)[0], body) == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("body", ["x^3", "x^4"])
def test_an_infinite_mean_is_nan_with_a_warning(body):
    with pytest.warns(es.EpisimWarning, match="It is infinite"):
        assert np.isnan(mean(diffusion("1 - x", "x"), body))


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_an_exponent_over_a_transmission_rate_in_any_units(unit):
    model = driven(f"{4 * unit} - x", f"{unit}*sqrt(2)", f"exp(x/{4 * unit}) - 1", FREE)
    assert exponent(model) == pytest.approx(math.expm1(1 + 1 / 32), rel=1e-9)


@reflected
def test_an_exponent_over_a_reflected_driver():
    expected = stats.truncnorm(-1, np.inf, 1).moment(3) - 1
    assert exponent(driven("1 - x", "sqrt(2)", "x^3 - 1")) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("unit", "rate"), [(1, 1), (1e-12, 86400), (1e12, 1 / 86400)])
@pytest.mark.parametrize("bounds", [FREE, POSITIVE])
def test_an_exponent_over_a_driver_with_jumps(bounds, unit, rate):
    # The drift of log x has mean 0, which gives the mean of x.
    jumps = {"J": es.Jumps({"x": "z*x"}, rate=rate, mark=es.Uniform(-0.2, 0.3))}
    model = driven(
        f"{rate}*x*(1 - x/{unit})",
        f"{0.3 * rate**0.5}*x",
        f"{rate}*x/{unit}",
        bounds,
        jumps=jumps,
        initial={"x": unit, "I": 0},
    )
    expected = 1 - 0.045 + 2 * quad(lambda z: math.log1p(z) - z, -0.2, 0.3)[0]
    assert exponent(model) / rate == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("low", [0, 5])
def test_jumps_between_two_bounds(low):
    # Compensated noise leaves the equations of the first two moments closed.
    model = driven(
        "2*(0.4 - u)",
        "0.3*sqrt(u*(1 - u))",
        "abs(u)^2",
        (low, low + 1),
        derived={"u": f"x - {low}"},
        jumps={"J": es.Jumps({"x": "z*u"}, rate=3, mark=es.Uniform(-0.2, 0))},
        initial={"x": low + 0.5, "I": 0},
    )
    second = (1.6 + 0.09) * 0.4 / (4 + 0.09 - 3 * 0.04 / 3)
    assert exponent(model) == pytest.approx(second, rel=1e-6)


def shot_noise(effect, rate, mark, growth="cos(x)"):
    jumps = {"J": es.Jumps({"x": effect}, rate=rate, mark=mark)}
    return driven("-x", "0.5", growth, FREE, jumps=jumps)


def test_additive_jumps_have_their_characteristic_function():
    jumps = quad(lambda u: math.expm1(-((0.3 * u) ** 2) / 2) / u, 0, 1)[0]
    found = exponent(shot_noise("z", 2, es.Normal(0, 0.3)))
    assert found == pytest.approx(math.exp(-1 / 16 + 2 * jumps), rel=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        shot_noise("where(z > 0.37, 0.3, 0)", 2, es.Uniform(0, 1)),
        shot_noise("40*z", 1e-5, es.Discrete([1])),
        shot_noise("z", 2, es.Normal(0, 0.3), "cos(x) + 1e4*exp(-((x - 0.123)/1e-5)^2)"),
    ],
    ids=["marks that the rule misses", "jumps out of the grid", "a peak between grid points"],
)
def test_jumps_that_the_grid_cannot_follow_are_left_to_simulation(model):
    with pytest.raises(es.EpisimError, match="takes simulation"):
        es.invasion_exponent(model, method="exact")
