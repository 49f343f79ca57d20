"""What bounds do to paths, and that theory describes the same process."""

import math

import numpy as np
import pytest
from scipy import stats
from support import FREE, assert_mean, final, many_repairs, reflected

import episim as es

LANGEVIN = es.Model(
    "langevin",
    {"S": "-b*S*I/N", "I": "b*S*I/N - g*I", "R": "g*I"},
    diffusion={
        "W1": {"S": "-sqrt(b*S*I/N)", "I": "sqrt(b*S*I/N)"},
        "W2": {"I": "-sqrt(g*I)", "R": "sqrt(g*I)"},
    },
    infected=["I"],
    params={"b": 0.5, "g": 0.25, "N": 1e9},
    initial={"S": "N - I", "I": 1, "R": 0},
)
SEIR = es.Model(
    "seir",
    {"S": "mu - mu*S - b*S*I", "E": "b*S*I - (mu + k)*E", "I": "k*E - (mu + g)*I"},
    diffusion={"W": {"S": "-s*S*I", "E": "s*S*I"}},
    infected=["E", "I"],
    params={"mu": 0.02, "b": 0.2, "k": 0.3, "g": 0.2, "s": 0.5},
    initial={"S": 1, "E": 0, "I": 1e-30},
)
DRIVEN = es.Model(
    "driven",
    {"I": "(b + x)*I*(1 - I) - g*I", "x": "th*(level - x)"},
    diffusion={"W": {"x": "s"}},
    infected=["I"],
    params={"g": 0.45, "th": 0.5, "b": 0.4, "s": 0.3, "level": 0},
    initial={"I": 0.1, "x": 0},
)


def test_a_sink_on_its_bound_leaves_the_feller_diffusion_alone():
    run = {"seeds": 20_000, "times": [30]}
    with pytest.warns(es.EpisimWarning, match=r'W2 on R, sqrt\(g\*I\).*"R": \(None, None\)'):
        ds = es.simulate(LANGEVIN, **run).compute()
    assert_mean(final(ds, "I") == 0, math.exp(-2 / 3 / (1 - math.exp(-7.5))))
    assert_mean(final(ds, "I"), math.exp(7.5))
    assert ds["R"].min() >= 0
    opened = es.simulate(LANGEVIN.replace(bounds={"R": FREE}), **run).compute()
    np.testing.assert_array_equal(opened["I"], ds["I"])
    np.testing.assert_allclose(opened["S"] + opened["I"] + opened["R"], 1e9, rtol=1e-12)


def test_a_bound_does_not_shorten_the_shared_noise_of_a_state_that_it_does_not_feed():
    model = es.Model(
        "shared",
        {"x": "0", "w": "0"},
        diffusion={"W": {"x": "sqrt(x)", "w": "1"}},
        bounds={"w": FREE},
        initial={"x": 0.05, "w": 0},
    )
    alone = es.Model("alone", {"w": "0"}, diffusion={"W": {"w": "1"}}, bounds={"w": FREE})
    run = {"seeds": 200, "times": [1], "dt": 0.01}
    expected = final(es.simulate(alone, initial={"w": 0}, **run), "w")
    np.testing.assert_allclose(final(es.simulate(model, **run), "w"), expected, atol=1e-12)


@reflected
@many_repairs
def test_a_reflection_keeps_the_total():
    model = SEIR.replace(drift={**SEIR.drift, "R": "g*I - mu*R"}, initial={"R": 0})
    ds = es.simulate(model, initial={"S": 0.9, "I": 0.1}, params={"s": 1}, t_end=50).compute()
    assert ds["repaired"].min() > 0
    assert ds["E"].min() >= 0
    np.testing.assert_allclose(ds["S"] + ds["E"] + ds["I"] + ds["R"], 1, rtol=1e-12)


@reflected
@pytest.mark.parametrize("level", [0, 0.2])
def test_paths_and_theory_agree_on_a_reflected_driver(level):
    mean = stats.truncnorm.mean(-level / 0.3, np.inf, level, 0.3)
    with pytest.warns(es.EpisimWarning, match="often stopped or reflected"):
        ds = es.simulate(DRIVEN, params={"level": level}, seeds=400, t_end=400).compute()
    assert_mean(ds.epi.persistence_in_mean("x")["time_average"], mean, bias=0.01)
    found = es.invasion_exponent(DRIVEN, params={"level": level})
    assert found["exponent"].item() == pytest.approx(mean - 0.05, abs=1e-6)


def test_the_warning_names_the_term_and_a_mend_that_works():
    mend = r'noise W on x, s, does not vanish at x = 0.*bounds=\{"x": \(None, None\)\}'
    for function in (es.invasion_exponent, lambda model: es.simulate(model, t_end=1)):
        with pytest.warns(es.EpisimWarning, match=mend):
            function(DRIVEN)
    opened = DRIVEN.replace(bounds={"x": FREE})
    assert es.invasion_exponent(opened)["exponent"].item() == pytest.approx(-0.05)
    assert_mean(final(es.simulate(opened, seeds=2000, times=[20]), "x"), 0)


def linear_growth(s, *, reflect):
    """Follow the linearised E and I with small Euler steps, and return each path's growth."""
    rng, dt, (E, I), logs = np.random.default_rng(7), 0.01, np.ones((2, 400)), 0
    for step in range(22_000):
        noise = s * I * math.sqrt(dt) * rng.standard_normal(400)
        E, I = E + (0.2 * I - 0.32 * E) * dt + noise, I + (0.3 * E - 0.22 * I) * dt
        size = np.hypot(E, I)
        E, I, logs = (
            (abs(E) if reflect else E) / size,
            I / size,
            logs + np.log(size) * (step >= 2000),
        )
    return logs / 200


@reflected
@many_repairs
@pytest.mark.parametrize("reflect", [True, False])
def test_noise_on_transmission_in_seir_has_one_exponent(reflect):
    model = SEIR if reflect else SEIR.replace(bounds={"E": FREE, "I": FREE})
    truth = linear_growth(0.5, reflect=reflect)
    found = es.invasion_exponent(model).compute()
    assert_mean(truth, found["exponent"].item(), slack=3 * found["stderr"].item())
    paths = es.simulate(model, t_end=1000, seeds=200).epi.extinction(burn_in=100).compute()
    assert_mean(
        truth, paths["mean_growth_rate"].item(), slack=4 * paths["growth_rate_stderr"].item()
    )


def test_fractions_with_declared_bounds_draw_no_warning():
    model = es.Model(
        "sis",
        {"S": "g*I - b*S*I", "I": "b*S*I - g*I"},
        diffusion={"W": {"S": "-s*S*I", "I": "s*S*I"}},
        bounds={"S": (0, 1), "I": (0, 1)},
        params={"b": 1, "g": 0.3, "s": 0.5},
        initial={"S": 0.9, "I": 0.1},
    )
    assert not es.simulate(model, t_end=50)["repaired"].any()
