"""Collocation at the Radau nodes of [0, 1] that include its right end: the Radau IIA method.

It is L-stable: a decay too fast for a piece is damped, where symmetric nodes would let it through. Its weights are
exact to the degree 2 n - 2.
"""

from functools import lru_cache

import numpy as np
from scipy.special import roots_jacobi

from kermack.quadrature.chebyshev import Rule, gauss, polynomials


@lru_cache(maxsize=32)
def radau(n: int) -> Rule:
    """The rule on n nodes, for n of 2 or more."""
    nodes = np.append((roots_jacobi(n - 1, 1, 0)[0] + 1) / 2, 1.0)
    to_coefficients = np.linalg.inv(polynomials(nodes, n))
    x, w = gauss(n)
    integration = nodes[:, None] * (w @ polynomials(nodes[:, None] * x, n)) @ to_coefficients
    return Rule(nodes, integration[-1], integration, to_coefficients)
