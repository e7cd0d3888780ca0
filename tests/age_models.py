"""Age-structured models that tests and benchmarks share."""

from decimal import Decimal

import numpy as np

import kermack as km


def measles(rate, max_age, **options):
    processes = [km.Transition("E", "I", 365 / 8), km.Transition("I", None, 73), km.Transmission("I", "E", rate)]
    return km.AgeStructuredModel(max_age, processes, **options)


def stiff_classes(n=85):
    width = 85 / n
    i, j = np.indices((n, n)) * width
    contacts = 0.05 + 2 * np.exp(-abs(i - j) / 3 - i / 40)
    return measles(km.Steps(np.linspace(0, 85, n + 1), 73 * contacts.T), 85)


def single(max_age, removal, *, birth=None, transmission=None, **options):
    processes = [km.Transition("I", None, removal)]
    processes += [] if birth is None else [km.Birth("I", "I", birth)]
    processes += [] if transmission is None else [km.Transmission("I", "I", transmission)]
    return km.AgeStructuredModel(max_age, processes, **options)


def textbook(result):
    """The spectral radius by a dense solve and all eigenvalues."""
    return np.abs(np.linalg.eigvals(np.linalg.solve(result.transition_matrix, result.birth_matrix))).max()


def exceeds_root(matrix, value):
    """value I - matrix has positive pivots just if value is above the root.

    Decimals have 28 digits, and do not underflow.
    """
    rows = np.array([[-Decimal(x) for x in row] for row in matrix.tolist()])
    for k in range(len(rows)):
        pivot = rows[k, k] + Decimal(value)
        if pivot <= 0:
            return False
        rows[k + 1 :, k + 1 :] -= np.outer(rows[k + 1 :, k] / pivot, rows[k, k + 1 :])
    return True


def assert_is_root(matrix, value, error):
    assert exceeds_root(matrix, value + error)
    assert not exceeds_root(matrix, value - error)
