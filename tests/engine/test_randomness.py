import math

import numpy as np
import pytest
from scipy import stats
from support import FREE, assert_mean, coarse_steps, final

import episim as es
from episim._engine.block import stream_words

WALK = es.Model(
    "walk",
    {"x": "0", "y": "0"},
    diffusion={"V": {"x": "1"}, "W": {"y": "1"}},
    bounds={"x": FREE, "y": FREE},
    initial={"x": 0, "y": 0},
)
SCHEMES = ["splitting", "euler"]


def counter(rate, effect="1", **options):
    jumps = {"N": es.Jumps({"x": effect}, rate, **{"compensated": False} | options)}
    return es.Model("counter", {"x": "0"}, jumps=jumps, bounds={"x": FREE}, initial={"x": 0})


@pytest.fixture(scope="module")
def normals():
    ds = es.simulate(WALK, seeds=2000, t_end=2000, dt=1, save_every=1, scheme="euler").compute()
    return np.diff([ds["x"].values[0, 0], ds["y"].values[0, 0]])  # (noise, seed, step)


def test_a_path_is_box_muller_on_numpys_sfc64(normals):
    generator = np.random.SFC64()
    state = generator.state
    state["state"]["state"] = stream_words(np.array([7]), [0])[0, :, 0]
    generator.state = state
    words = generator.random_raw(1000)
    radius = np.sqrt(-2 * np.log(((words >> 33) + 0.5) / 2**31))
    low = words.astype(np.uint32).view(np.int32)
    angle, sign = np.pi * low / 2**32, 1 - 2 * (low & 1)
    expected = (sign * radius * np.array([np.sin(angle), np.cos(angle)])).T.ravel()
    np.testing.assert_allclose(normals[0, 7], expected, atol=2e-5)


def test_normals_have_the_right_law_and_tails(normals):
    flat = normals.ravel()
    assert stats.kstest(flat[:2_000_000], "norm").pvalue > 1e-3
    for power, moment in enumerate([0, 1, 0, 3], start=1):
        assert_mean(flat**power, moment)
    for level in (3, 4, 4.5):
        for side in (flat > level, flat < -level):
            assert stats.binomtest(side.sum(), flat.size, stats.norm.sf(level)).pvalue > 1e-3


@pytest.mark.parametrize(("axis", "lag"), [(0, 1), (1, 1), (1, 8), (2, 1), (2, 2), (2, 32)])
def test_normals_are_independent_across_noises_seeds_and_steps(normals, axis, lag):
    lined_up = np.moveaxis(normals, axis, 0)
    first, second = lined_up[:-lag], lined_up[lag:]
    assert_mean(first * second, 0)
    assert_mean((first**2 - 1) * (second**2 - 1), 0)


def test_the_first_draws_of_neighbouring_labels_are_independent():
    first = final(es.simulate(WALK, seeds=200_000, times=[1], dt=1, scheme="euler"), "x")
    assert stats.kstest(first, "norm").pvalue > 1e-3
    assert_mean(first[1:] * first[:-1], 0)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("dt", [0.05, 1.0])
def test_jump_counts_are_poisson(scheme, dt):
    counts = final(es.simulate(counter(3), seeds=50_000, times=[2], dt=dt, scheme=scheme), "x")
    observed = np.bincount(counts.astype(int).clip(max=15))
    expected = np.append(stats.poisson.pmf(range(15), 6), stats.poisson.sf(14, 6))
    assert stats.chisquare(observed, expected * counts.size).pvalue > 1e-3


@pytest.mark.parametrize("dt", [0.05, 5.0])
def test_first_jump_times_are_exponential(dt):
    # The clock runs until the first jump, so it ends at that jump's exact time.
    model = counter(3).replace(drift={"x": "0", "clock": "x < 0.5"}, initial={"clock": 0})
    waits = final(es.simulate(model, seeds=50_000, times=[10], dt=dt), "clock")
    assert stats.kstest(waits, "expon", args=(0, 1 / 3)).pvalue > 1e-3


@pytest.mark.parametrize("scheme", SCHEMES)
def test_values_are_saved_on_the_right_side_of_each_jump(scheme):
    run = {"seeds": 300, "times": [0.3, 1, 1.25, 2.7], "scheme": scheme}
    coarse, fine = (es.simulate(counter(3), dt=dt, **run)["x"].values for dt in (1, 0.05))
    np.testing.assert_array_equal(coarse, fine)
    assert coarse.max() > 10


def test_a_rate_may_vary_with_time():
    counts = final(es.simulate(counter("2 + 2*sin(t)"), seeds=100_000, times=[3]), "x")
    expected = 6 + 2 * (1 - math.cos(3))
    assert_mean(counts, expected, bias=1e-3)
    assert_mean((counts - expected) ** 2, expected, bias=1e-3)


@pytest.mark.parametrize(
    ("mark", "law"),
    [
        (es.Uniform(-0.2, 0.4), stats.uniform(-0.2, 0.6)),
        (es.Normal(1, 2), stats.norm(1, 2)),
        (es.LogNormal(0.1, 0.5), stats.lognorm(0.5, scale=math.exp(0.1))),
        (es.Exponential(0.3), stats.expon(scale=0.3)),
    ],
)
def test_marks_follow_their_laws_and_are_compensated(mark, law):
    latest = final(es.simulate(counter(20, "z - x", mark=mark), seeds=20_000, times=[1]), "x")
    assert stats.kstest(latest, law.cdf).pvalue > 1e-3
    compensated = counter(2, "z^2", mark=mark, compensated=True)
    sums = final(es.simulate(compensated, seeds=20_000, times=[1]), "x")
    assert sums.min() == pytest.approx(-2 * law.moment(2), rel=1e-9)  # a path with no jump
    assert_mean(sums, 0)


def test_discrete_marks_have_their_probabilities():
    model = counter(20, "z - x", mark=es.Discrete([1, 2, 3, 4], [0.2, 0, 0.5, 0.3]))
    latest = final(es.simulate(model, seeds=20_000, times=[1]), "x")
    for value, probability in ((1, 0.2), (2, 0), (3, 0.5), (4, 0.3)):
        assert_mean(latest == value, probability)


def test_an_effect_that_mixes_mark_and_state_is_still_a_martingale():
    model = counter(2, "1 - exp(-z*(1 + x^2))", mark=es.Exponential(0.5), compensated=True)
    assert_mean(final(es.simulate(model, seeds=40_000, times=[1], dt=0.1), "x"), 0)


@pytest.mark.parametrize("symmetric", [True, False])
def test_tempered_stable_increments_have_the_right_cumulants(symmetric):
    scale, decay, alpha = 0.5, 2.0, 1.2
    measure = es.TemperedStable(scale, decay, alpha, symmetric=symmetric)
    model = counter(None, "z", measure=measure, compensated=True)
    x = final(es.simulate(model, seeds=200_000, times=[1], dt=1, scheme="euler"), "x")

    def cumulant(n):
        sides = 1 + (-1) ** n if symmetric else 1
        return sides * scale * math.gamma(n - alpha) * decay ** (alpha - n)

    assert_mean(x, 0)
    assert_mean(x**2, cumulant(2))
    assert_mean(x**3, cumulant(3), bias=0.005)  # the small jumps' share of it is left out
    assert_mean(x**4, cumulant(4) + 3 * cumulant(2) ** 2)


def test_tempered_stable_results_settle_as_the_cutoff_shrinks():
    measure = es.TemperedStable(0.5, 1, 1.2, "cutoff")
    model = counter(None, "0.9*tanh(2*z)*x", measure=measure, compensated=True)
    model = model.replace(infected=["x"], initial={"x": 1}, bounds={}, params={"cutoff": 1})
    exact = es.invasion_exponent(model)["exponent"].item()
    ds = es.simulate(model, params={"cutoff": [1, 0.4, 0.05]}, seeds=4000, times=[0, 50])
    found = ds.epi.extinction(burn_in=0).compute().squeeze()
    errors = abs(found["mean_growth_rate"].values - exact)
    noise = 4 * found["growth_rate_stderr"].values.max()
    assert errors[0] > errors[1] > noise > errors[2]


GENERATOR = np.array([[-1.0, 0.7, 0.3], [0.5, -0.5, 0.0], [2.0, 1.0, -3.0]])


@coarse_steps
@pytest.mark.parametrize("scheme", SCHEMES)
def test_regimes_follow_their_generator_at_exact_times(scheme):
    from scipy.linalg import expm

    values = {f"in{k}": np.eye(3)[k] for k in range(3)}
    model = es.Model(
        "chain",
        {"spent1": "in1", "spent2": "in2", "first_stay": "in0*(spent1 + spent2 == 0)"},
        regimes=es.Regimes(GENERATOR, values),
        initial={"spent1": 0, "spent2": 0, "first_stay": 0},
    )
    ds = es.simulate(model, seeds=40_000, times=[0.4, 20], dt=2, scheme=scheme).compute()
    for time in (0.4, 20):
        for regime, probability in enumerate(expm(GENERATOR * time)[0]):
            assert_mean(ds["regime"].sel(time=time) == regime, probability)
    occupancy = expm(20 * np.block([[GENERATOR, np.eye(3)], [np.zeros((3, 6))]]))[0, 3:]
    assert_mean(final(ds, "spent1"), occupancy[1])
    assert_mean(final(ds, "spent2"), occupancy[2])
    assert stats.kstest(final(ds, "first_stay"), "expon").pvalue > 1e-3
