"""The plain trapezoidal scheme, kept to show what the others avoid: at a coarse step it loses positivity."""

import math

import numpy as np

from kermack._errors import ModelError
from kermack.dynamics.closed.schemes import Gregory, Grid, Scheme
from kermack.dynamics.closed.stepping import Series
from kermack.dynamics.closed.system import System
from kermack.dynamics.trapezoidal import stop_at, trapezoidal_incidence
from kermack.quadrature.history import new_history, sums_before
from kermack.quadrature.history_plan import padded


def trapezoidal(system: System, scheme: Scheme, step: float, steps: int) -> Series:
    """The trapezoidal rule on both S' = -beta S phi and the equation for phi."""
    if len(system.channels) > 1 or system.dates or system.varies:
        raise ModelError(
            'method="trapezoidal" is for comparison only, on a single group with constant contacts and no vaccination'
        )
    grid, (channel,), beta = Grid(step, padded(steps + 1)), system.channels, float(system.mixing[0, 0, 0])
    weights = Gregory(2).weights(grid, channel.kernel)
    history = new_history([weights], steps + 1)
    history.far[0] = channel.amount * grid.values(channel.initial)
    rows = np.empty((3, steps + 1))
    susceptible, _, incidence = rows
    for n in range(steps + 1):
        known = float(sums_before(history, n)[0])
        if n == 0:
            rows[:, 0] = system.susceptible[0], known, beta * system.susceptible[0] * known
        else:
            left = float(susceptible[n - 1] - step / 2 * incidence[n - 1])
            new = trapezoidal_incidence(beta, left, step / 2, known, float(weights[0]), float(incidence[n - 1]))
            if math.isnan(new):
                rows = rows[:, : stop_at(n, step)]
                break
            rows[:, n] = left - step / 2 * new, known + weights[0] * new, new
        history.x[0, n] = incidence[n] if n else incidence[0] / 2
    return dict(zip(("susceptible", "channels", "incidence"), rows[:, None], strict=True))
