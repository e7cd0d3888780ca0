import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kermack as km
from kermack.scenario.formula import Formula, names_in

AGES = np.array([0.25, 2.0, 30.0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.18 * exp(-0.79 * a)", 0.18 * np.exp(-0.79 * AGES)),
        ("-a^2 + 2^3^2", 512 - AGES**2),
        ("k * (1 <= a < 30)", [0, 3, 0]),
        ("k if a > 1 and a < 3 or a == 30 else pi", [math.pi, 3, 3]),
        ("where(a > 1, log(a - 1), 0)", [0, 0, math.log(29)]),
        ("max(a, 1, k) + min(a, 1) + clip(a, 1, 2)", [4.25, 6, 33]),
        ("9**9**9**9 * a", [math.inf] * 3),
        ("1 if log(a - 1) > 1 else 0", [math.nan, 0, 1]),
    ],
)
def test_values(text, expected):
    formula = pickle.loads(pickle.dumps(Formula(text, {"k": 3.0}, (("a",),))))
    np.testing.assert_allclose(formula(AGES), expected)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "a.real",
        "exp.__name__",
        "(lambda: 1)()",
        "[1][0]",
        "'a' * 3",
        "f'{a}'",
        "(k := 2)",
        "[x for x in a]",
        "exp(a, a)",
        "exp(x=a)",
        "exp(*a)",
        "1 << 99",
        "0,5",
        "1j",
        "True",
        "a # + 1",
        "a; a",
        "",
        "\0",
        "1+" * 600 + "1",
        "-" * 900 + "1",
        "(" * 400 + "1" + ")" * 400,
    ],
)
def test_nothing_else_is_allowed(text):
    with pytest.raises(km.ModelError):
        names_in(text)


TOKENS = [
    "a",
    "2",
    "0",
    "1e308",
    ".",
    ",",
    "(",
    ")",
    "+",
    "-",
    "*",
    "**",
    "^",
    "/",
    "%",
    "<",
    " if ",
    " else ",
    "exp(",
    "max(",
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(TOKENS), max_size=9).map("".join) | st.text(max_size=20))
@pytest.mark.slow
def test_any_text_is_a_formula_or_a_clear_error(text):
    try:
        names = names_in(text)
    except km.ModelError:
        return
    assert Formula(text, dict.fromkeys(names, 1.0), (("a",),))(AGES).shape == (3,)
