"""Constraints are cut at their kinks, and the search models the pieces."""

from functools import cache

import numpy as np
import pytest

import lipray
from lipray.methods.shared.limits import Limits
from lipray.space.rules import Rules
from lipray.space.space import Space


@cache
def rules_of(text):
    return Rules(Space({"p": (0, 1)}), [text])


def cut(text, **metrics):
    rules = rules_of(text)
    margins = rules.margins({"p": 0.5}, 0.0, metrics)
    return margins[0], rules.pieces({"p": 0.5}, 0.0, metrics, margins)[0]


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("a * b <= p", (1, 1)),
        ("abs(a - 0.3) <= 0.5", (2, 1)),
        ("max(a, b, 0.1) < c", (3, 1)),
        ("min(a, b) <= 0", (1, 2)),
        ("min(a, b) >= -p", (2, 1)),
        ("a <= 0 or abs(b) <= 0.4", (2, 2)),
        ("1 - max(a, b) * 2 >= abs(c) / 3", (4, 1)),
        ("-2 * max(a, b) <= c", (1, 2)),
        ("max(abs(a), min(b, c)) <= 0.7", (3, 2)),
        ("max(a, 0) <= 1", (2, 1)),
        ("c * abs(a) <= 0.2", (1, 1)),
        ("1 / max(a, b) <= 2", (1, 1)),
        (" + ".join(f"abs(a - {k})" for k in range(30)) + " <= 440", (1, 1)),
    ],
)
def test_the_pieces_add_up_to_the_margin(text, shape):
    for a, b, c in np.random.default_rng(0).normal(size=(20, 3)).tolist():
        margin, pieces = cut(text, a=a, b=b, c=c)
        assert pieces.shape == shape
        assert pieces.min(axis=1).max() == pytest.approx(margin)


def test_an_array_has_a_limit_for_each_entry_up_to_a_bound():
    assert cut("s <= 5", s=[4.0, 7.0, 1.0])[1].tolist() == [[-1], [2], [-4]]
    margin, pieces = cut("s <= 5", s=np.arange(1000.0).tolist())
    assert (pieces.shape, pieces.max()) == ((256, 1), margin)


def test_an_array_whose_length_varies_becomes_one_limit():
    limits = Limits()
    other = np.array([[3.0, -2.0]])
    assert limits.add(0, (np.array([[-1.0], [-3.0]]), other)) == 0
    assert limits.add(2, (np.array([[-1.0], [4.0], [0.0]]), other)) > 0
    assert limits.near(0, np.array([0, 2])).tolist() == [[-1, -2], [4, -2]]


@pytest.mark.parametrize("limits", [["max(a, b) <= 1"], ["both <= 1"]])
def test_one_worst_case_limit_is_searched_as_its_parts_are(limits):
    def plate(x):
        a, b = 1 / (x[0] * x[1]), x[0] / x[1] ** 2
        return {"value": x[0] + 3 * x[1], "a": a, "b": b, "both": [a, b]}

    def best(constraints):
        return lipray.minimize(plate, [(0.1, 5)] * 2, budget=25, seed=1, constraints=constraints).fun

    assert best(limits) == best(["a <= 1", "b <= 1"]) == pytest.approx(4, rel=0.01)


def test_an_or_is_followed_along_the_side_that_holds():
    def bowl(x):
        return {"value": (x[0] - 0.1) ** 2 + x[1] ** 2, "m": x[0] + x[1]}

    result = lipray.minimize(bowl, [(-2, 2)] * 2, budget=40, seed=1, constraints=["m <= -1 or m >= 1"])
    assert result.fun == pytest.approx(0.405, rel=0.01)
