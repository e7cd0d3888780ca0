import numpy as np
import pytest
from age_models import assert_is_root
from pytest import approx

from kermack import ConvergenceError
from kermack.numerics import noda
from kermack.numerics.perron import Perron, perron_root


def extreme_matrix(seed):
    """Sparse, banded, cyclic or nearly reducible, with entries over many orders of magnitude."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 40))
    i, j = np.indices((n, n))
    matrix = 10 ** -rng.uniform(0, rng.choice([1, 10, 100]), (n, n))
    pattern = [
        rng.random((n, n)) < 2.5 / n,
        abs(i - j) <= 1,
        (i - j) % n == 1,
        np.where(i < j, 1e-150, 1),
        abs(i - j) == 1,
    ]
    return matrix * pattern[seed % 5] * 10 ** rng.uniform(-50, 50)


@pytest.mark.parametrize("seed", range(60))
def test_the_bounds_hold_and_are_tight(seed):
    matrix = extreme_matrix(seed)
    perron = Perron(matrix)
    value, error = perron.root
    assert error <= 1e-13 * value
    assert_is_root(matrix, value, error + 1e-15 * value + 1e-300)
    if value and perron.is_simple:
        flows = perron.elasticities()
        assert flows.sum(axis=0) == approx(flows.sum(axis=1), abs=1e-10)  # only eigenvectors balance the flows


@pytest.mark.parametrize("n", [10, 150])
def test_negative_entries_in_a_matrix_far_from_normal(n):
    symmetric = 2 * np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1) - 0.01 * (np.eye(n, k=2) + np.eye(n, k=-2))
    i, j = np.indices((n, n))
    value, error = Perron(symmetric * 2.0 ** (5 * np.clip(i - j, -2, 2))).root  # a diagonal similarity
    assert abs(value - np.linalg.eigvalsh(symmetric)[-1]) <= error + 1e-14 <= 1e-12


def test_bounds_that_stay_apart_are_refused(monkeypatch):
    monkeypatch.setattr(noda, "_MAX_FACTORISATIONS", 0)
    with pytest.raises(ConvergenceError, match="known only to lie within"):
        perron_root(0.5 * np.eye(40) + np.eye(40, k=-1) + 0.0025 * np.eye(40, k=1))


def test_elimination_keeps_the_smallest_entries():
    matrix = np.eye(30) - 1e3 * np.eye(30, k=-1) - 1e-4 * np.eye(30, k=1)
    exact = 2000.0 ** np.arange(30)
    assert noda.solve_m_matrix(matrix, matrix @ exact) == approx(exact, rel=1e-13)
