"""Contact matrices from less than a full matrix."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kermack import _checks as check
from kermack._checks import Array
from kermack._errors import ModelError, warn
from kermack._labels import between_groups, by_group, find_groups, labels_of
from kermack.numerics.perron import irreducible_blocks, perron_vector

_ROW_SUM_TOLERANCE = 0.01  # allows for shares that were rounded; arbitrary
_MOST_IMBALANCE = 0.05  # the share of contacts that may go unreturned without a warning; arbitrary
_FEWEST_GROUPS = 5  # with fewer, the orientation of a matrix is not judged; arbitrary
_CHANCE_MARGIN = 5  # over the number of groups, how much better the transpose must balance; arbitrary


def proportionate_contacts(activity: ArrayLike, population: ArrayLike) -> Any:
    """Contacts when everyone meets others in proportion to their activity: a_i a_j N_j / SUM_k a_k N_k.

    Args:
        activity: a, the contacts of one member of each group per unit of time.
        population: N.

    >>> proportionate_contacts([4, 1], [100, 400]).tolist()
    [[2.0, 2.0], [0.5, 0.5]]
    """
    groups, sizes = _groups(population, activity)
    rates = by_group("activity", activity, groups)
    if not rates @ sizes > 0:
        raise ModelError("activity is zero in every group with anyone in it")
    return _labelled(np.outer(rates, rates * sizes / (rates @ sizes)), groups, population, activity)


def balanced_contacts(shares: ArrayLike, population: ArrayLike, mean_contacts: float = 1.0) -> Any:
    """Contacts a_i p_ij, with the rates a from the balance relation a_i p_ij N_i = a_j p_ji N_j.

    Summed over j, the relation makes a_i N_i the stationary distribution of p, which is what is solved.
    It warns if the shares are then still more than 5% from balance.

    Args:
        shares: p, whose row i is how the contacts of group i are shared among the groups. Rows sum to 1.
        population: N.
        mean_contacts: The mean of a over the population, which the relation leaves open.

    >>> balanced_contacts([[0.5, 0.5], [0.25, 0.75]], [100, 100], mean_contacts=3).round(9).tolist()
    [[1.0, 1.0], [1.0, 3.0]]
    """
    groups, sizes = _groups(population, shares)
    p = between_groups("shares", shares, groups)
    bad_rows = np.flatnonzero(np.abs(p.sum(axis=1) - 1) > _ROW_SUM_TOLERANCE)
    if len(bad_rows):
        k = bad_rows[0]
        raise ModelError(f"each row of shares must sum to 1, but that of group {groups[k]} sums to {p[k].sum():.4g}")
    if not sizes.all() or len(irreducible_blocks(p)) > 1:
        raise ModelError(
            "the balance relation fixes the rates only if no group is empty and all are linked by contacts"
        )
    totals = perron_vector(p.T) * check.positive("mean_contacts", mean_contacts) * sizes.sum()
    flows = totals[:, None] * p
    imbalance = _unreturned(flows)
    if imbalance > _MOST_IMBALANCE:
        warn(f"no contact rates balance these shares: {imbalance:.0%} of contacts are not returned")
    return _labelled(flows / sizes[:, None], groups, population, shares)


def check_orientation(contacts: Array, population: Array) -> None:
    """Warn if the matrix would be much nearer to reciprocal the other way round."""
    if len(contacts) >= _FEWEST_GROUPS and population.all():
        given, transposed = (_unreturned(population[:, None] * matrix) for matrix in (contacts, contacts.T))
        # The fewer the groups, the more easily chance alone favours one way.
        if given > _MOST_IMBALANCE and given > (1 + _CHANCE_MARGIN / len(contacts)) * transposed:
            warn(
                f"the contact matrix may be transposed: {given:.0%} of contacts are not returned, "
                f"against {transposed:.0%} the other way round. Its row should be the person who has the contacts."
            )


def _unreturned(totals: Array) -> float:
    """The share of contacts between different groups that breaks reciprocity, totals[i, j] = totals[j, i]."""
    between = totals - np.diag(np.diag(totals))
    return float(np.abs(between - between.T).sum() / (2 * between.sum() or 1))


def _groups(population: ArrayLike, other: ArrayLike) -> tuple[tuple[str, ...], Array]:
    """The names of the groups, from the labels of either input or else 1, 2, ..., and their sizes."""
    count = len(check.array("population", population, ndim=1))
    groups = find_groups(None, population, other) or tuple(map(str, range(1, count + 1)))
    return groups, by_group("population", population, groups)


def _labelled(matrix: Array, groups: tuple[str, ...], *inputs: Any) -> Any:
    """The matrix, as a DataFrame if any input has labels."""
    if not any(map(labels_of, inputs)):
        return matrix
    import pandas as pd

    return pd.DataFrame(matrix, index=groups, columns=groups)
