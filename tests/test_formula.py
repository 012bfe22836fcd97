"""The expression language, against Python's own arithmetic."""

import contextlib
import math

import numpy as np
import pytest
from helpers import case
from hypothesis import assume, given, reject
from hypothesis import strategies as st

import apfem
from apfem.case.formula import parse
from apfem.case.scope import Scope
from apfem.fem.evaluator import Evaluator

IN_PYTHON = vars(math) | {"where": lambda c, a, b: a if c else b, "a": 1.25, "b": -0.5}


def number(text, **parameters):
    scope = Scope()
    for name, formula in parameters.items():
        scope.define(name, f"parameters.{name}", [parse(formula)], lambda value: value)
    scope.check()
    return scope.number("key", parse(text))


texts = st.recursive(
    st.sampled_from(["a", "b", "pi", "2.", ".5", "3e-1", "7.0"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", "-", "*", " / ", "**", "^"]), inner).map("".join),
        st.builds("{}({})".format, st.sampled_from(["", "-", "sin", "tanh", "abs", "erf"]), inner),
        st.builds("-{}".format, inner),
        st.builds("max({}, {}, {})".format, inner, inner, inner),
        st.builds("where({} < {} <= 2 or b > a and a != 1, {}, 4.)".format, inner, inner, inner),
    ),
    max_leaves=8,
)


@given(texts)
def test_precedence_and_values_are_pythons(text):
    try:
        expected = eval(text.replace("^", "**"), IN_PYTHON)
    except (ArithmeticError, TypeError):
        reject()
    # abs would hide that a power had passed through the complex numbers.
    assume(isinstance(expected, float) and not ("abs" in text and {"^", "*"} & set(text)))
    assert number(text, a="1 - b/2", b="-.5") == pytest.approx(expected, rel=1e-9, abs=1e-9)


@given(st.text("ab12.e+-*/^()<>=, _'[]:πwhere", max_size=25) | st.text(max_size=10))
def test_any_text_is_a_finite_number_or_bad_input(text):
    with contextlib.suppress(apfem.InputError):
        assert math.isfinite(number(text, a="1", b="2"))


@pytest.mark.parametrize(
    ("text", "value"),
    [("-2^2", -4), ("2^3^2", 512), ("2*3^2", 18), ("2**-1*4", 2), ("1.5D+01", 15), ("lambda", 3)],
)
def test_powers_and_spellings(text, value):
    assert number(text, **{"lambda": "3"}) == value


def test_ufl_and_numbers_agree_on_every_function():
    text = (
        "sin(x)+cos(x)+tan(x)+asin(x/9)+acos(x/8)+atan(x)+atan2(x,2)+sinh(x)+cosh(x)+tanh(x)+exp(x)"
        "+log(x)+log10(x)+sqrt(x)+abs(-x)+erf(x)+min(x,1,3)+max(x,2)+x^3+2^x+(-x)**2"
        "+where(x > 1 and pi > 3 or x == 0, 1, 7)"
    )
    problem = case({"grid.x": {"range": [0.5, 1.5], "cells": 1}, "equation.source": text})
    values = Evaluator(problem.domain, {})(problem.source, np.array([[0.0, 0], [1, 0]]))[0]
    assert values == pytest.approx([number(text, x="0.5"), number(text, x="1.5")], rel=1e-13)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("9**9**9**9", "finite"),
        ("(" * 5000 + "1" + ")" * 5000, "nested"),
        ("-" * 5000 + "1", "nested"),
        ("2^" * 5000 + "1", "nested"),
        ("1+" * 20000 + "1", "too long"),
        ("__import__('os').system('true')", "unknown function"),
        ("a.real", "expected an operator"),
        ("2 pi", r"\* for a product"),
        ("1,5", "decimals take a point"),
        ("sine(1)", "did you mean 'sin'"),
        ("atan2(1)", "2 argument"),
        ("(1 < 2) * 3", "where"),
        ("where(1, 2, 3)", "condition"),
        ("", "expected a number"),
    ],
    ids=lambda value: value[:12],
)
def test_refusals(text, message):
    with pytest.raises(apfem.InputError, match=message):
        number(text)


def test_long_sums_and_chains_of_parameters_are_fine():
    assert number("+".join(["1"] * 5000)) == 5000
    assert number("p2000", p0="0", **{f"p{i + 1}": f"p{i} + 1" for i in range(2000)}) == 2000
