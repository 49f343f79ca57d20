import contextlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import FREE, coarse_steps, final

import episim as es
from episim._symbolic.calculus import collect, derivative, separate
from episim._symbolic.evaluate import evaluate
from episim._symbolic.expression import to_text, total
from episim._symbolic.parser import parse

formulas = st.recursive(
    st.sampled_from(["x", "y", "2", "0.5", "1", "3e-1"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner),
        st.builds("({})/(2 + ({})**2)".format, inner, inner),
        st.builds("{}({})".format, st.sampled_from(["-", "sin", "cos", "tanh", "atan"]), inner),
    ),
    max_leaves=12,
)
points = st.floats(-2, 2)


@given(formulas, points, points)
def test_formulas_mean_what_they_mean_in_python(text, x, y):
    expected = eval(text, vars(math) | {"x": x, "y": y})
    assert evaluate(parse(text), {"x": x, "y": y}) == pytest.approx(expected, abs=1e-9)


@given(formulas)
def test_printed_trees_parse_back(text):
    assert parse(to_text(parse(text))) is parse(text)


@given(formulas, points, points)
def test_derivatives_match_differences(text, x, y):
    tree = parse(text)
    low, high = evaluate(tree, {"x": x + np.array([-1e-6, 1e-6]), "y": y}) + np.zeros(2)
    slope = evaluate(derivative(tree, "x"), {"x": x, "y": y})
    assert slope == pytest.approx((high - low) / 2e-6, rel=1e-5, abs=1e-6)


@given(formulas, points, points)
def test_separated_terms_add_up_to_the_whole(text, x, y):
    factors, rest = separate(parse(text), "y", ["x"])
    assert not any("x" in shape.names or "y" in factor.names for shape, factor in factors.items())
    joined = total([*(shape * factor for shape, factor in factors.items()), rest])
    scope = {"x": x, "y": y}
    assert evaluate(joined, scope) == pytest.approx(evaluate(parse(text), scope), abs=1e-9)


@given(formulas, points, points)
def test_collecting_terms_keeps_the_value(text, x, y):
    scope = {"x": x, "y": y}
    expected = evaluate(parse(text), scope)
    assert evaluate(collect(parse(text), ["x"]), scope) == pytest.approx(expected, abs=1e-9)


def test_like_terms_are_merged():
    assert collect(parse("a - b*x - 2*(x*y - y) - x*c + y*x"), "xy") is parse(
        "a + (-b - c)*x + -1*(x*y) + 2*y"
    )


@given(st.text("xβ1.e+-*/^(),<=> _'\"[]²\n", max_size=25) | st.text(max_size=10))
def test_any_text_is_parsed_or_refused(text):
    with contextlib.suppress(es.EpisimError):
        tree = parse(text)
        assert evaluate(tree, dict.fromkeys(tree.names, 1.5)).shape == ()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8/4/2", 1),
        ("3² − 2·2", 5),
        ("where(1 < 2 < 3 and not 2 > 3, 5, 6)", 5),
        ("(2 > 1)*7", 7),
        ("max(1, 4, 2) + min(3, -1)", 3),
        ("mod(7.5, 2) + ceil(0.2) + sign(-3)", 1.5),
        ("(1 - exp(-1e-30))*1e30", 1),
    ],
)
def test_grammar(text, expected):
    assert evaluate(parse(text), {}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("beta S", r"write products with \*"),
        ("beta*(S", r"Expected '\)'"),
        ("exq(S)", "Did you mean 'exp'"),
        ("S.real", "column 2"),
        ("__import__('os')", "Unknown function"),
        ("where(S, 1, 2)", "Expected a condition"),
        ("exp(1, 2)", "takes 1"),
        ("", "found the end"),
        ("(" * 99 + "1" + ")" * 99, "Nesting"),
        ("1+" * 20000, "longer than"),
    ],
    ids=range(10),
)
def test_broken_text_is_refused_with_its_place(text, message):
    with pytest.raises(es.EpisimError, match=f"(?s)drift.S.*{message}"):
        es.Model("m", {"S": text})


@coarse_steps
def test_the_kernel_computes_each_function_as_numpy_does():
    expected = {
        "exp(x)": np.exp,
        "expm1(x)": np.expm1,
        "log(abs(x))": lambda x: np.log(abs(x)),
        "log1p(abs(x))": lambda x: np.log1p(abs(x)),
        "sin(x)": np.sin,
        "cos(x)": np.cos,
        "tan(x)": np.tan,
        "atan(x)": np.arctan,
        "tanh(x)": np.tanh,
        "sinh(x)": np.sinh,
        "floor(x)": np.floor,
        "abs(x)^1.7": lambda x: abs(x) ** 1.7,
        "x^k": lambda x: x**3,
        "x^-5": lambda x: x**-5.0,
        "where(x > 1 or x < -2, min(x, 3), sqrt(abs(x)))": lambda x: np.where(
            (x > 1) | (x < -2), np.minimum(x, 3), np.sqrt(abs(x))
        ),
    }
    drift = {f"y{k}": text for k, text in enumerate(expected)} | {"x": "0"}
    model = es.Model("functions", drift, bounds=dict.fromkeys(drift, FREE), params={"k": 3})
    x = np.concatenate([sign * np.geomspace(1e-20, 700, 500) for sign in (1, -1)])
    start = dict.fromkeys(drift, 0) | {"x": x}
    ds = es.simulate(model, initial=start, seeds=1, times=[1], dt=1, scheme="euler").compute()
    for k, (text, function) in enumerate(expected.items()):
        np.testing.assert_allclose(final(ds, f"y{k}"), function(x), rtol=5e-14, err_msg=text)
