"""How far a scheme at a fixed step is from the model.

The estimate is by step halving (Runge's rule). It is trusted alone only where the grid resolves every kernel.
"""

import math
from collections.abc import Callable

import numpy as np

from kermack._checks import Array
from kermack._errors import ConvergenceError
from kermack.dynamics.closed.refine import LARGEST_HAZARD, distance, first_grid, refine
from kermack.dynamics.closed.schemes import ProductTrapezoid, Scheme
from kermack.dynamics.closed.stepping import Series, series
from kermack.dynamics.closed.system import System
from kermack.dynamics.step_check import warn_if_step_distorts
from kermack.kernels.base import Kernel
from kermack.numerics.budget import count_steps
from kermack.numerics.perron import perron_root

_RESOLVED = 1e-5  # a relative error in a kernel's mass that is too small to be worth a long sum, or another run
_HARMLESS = 5e-4  # no reproduction number is distorted by this relative error in the masses
_COARSE = 1e-2  # arbitrary: with a larger one, the error need not be proportional to a power of the step
_HALVED = 0.6  # a little over the 1/2 to which half the step brings an error of first order
_REFERENCE_RTOL = 1e-4  # arbitrary, and added to the estimate
_LEAST_SUSCEPTIBLE = 1e-200  # arbitrary: keeps a ratio finite where S has underflowed


def _mass_on_grid(kernel: Kernel, scheme: Scheme, step: float) -> float:
    """The sum of the scheme's weights. It is within about step x the kernel's total variation of the integral."""
    if any(part._grid_sum(step) is None for _, part in kernel._terms):
        variation = np.abs(np.diff(kernel._profile.values, prepend=0)).sum()
        if step * variation <= _RESOLVED * kernel.integral:
            return kernel.integral
    return max(float(scheme.transform(step, kernel)[0](np.zeros(1, dtype=complex))[0].real), 0.0)


def weights_hold_kernels(system: System, weights: list[Array]) -> bool:
    """Whether a run's own weights have died away, and add up to each kernel's integral. R0(h) then needs no sum."""
    rows = {id(row): (row, channel.kernel) for row, channel in zip(weights, system.channels, strict=True)}
    return all(
        abs(row.sum() - kernel.integral) + row[-1] * len(row) <= _HARMLESS * kernel.integral
        for row, kernel in rows.values()
    )


def warn_of_coarse_step(system: System, scheme: Scheme, step: float, susceptible: Array) -> None:
    """Warn if the scheme distorts the reproduction number among `susceptible`, with the first contacts."""

    def number(masses: list[float]) -> float:
        matrix = susceptible[:, None] * system.coupling(np.array(masses))
        return perron_root(matrix)

    exact = system.each(lambda kernel: kernel.integral)
    on_grid = system.each(lambda kernel: _mass_on_grid(kernel, scheme, step))
    if any(abs(a - b) > _RESOLVED * a for a, b in zip(exact, on_grid, strict=True)):
        warn_if_step_distorts(number(exact), number(on_grid), step)


def run_error(
    run: Callable[[System, Scheme, float, int], Series], system: System, scheme: Scheme, step: float, steps: int
) -> float:
    """From a run at half the step and, where both may miss the same part of a kernel, from the continuous model."""
    finer = run(system, scheme, step / 2, count_steps(steps * step, step / 2, len(system.channels)))
    given = run(system, scheme, step, steps)
    if given["incidence"].shape[1] <= steps or finer["incidence"].shape[1] <= 2 * steps:
        return math.inf  # the comparison scheme broke down
    # Twice the difference is the error of a first-order scheme, which is what a rough kernel makes of any.
    error = 2 * distance({name: values[:, ::2] for name, values in finer.items()}, given)
    if _halving_is_reliable(system, scheme, step):
        return error
    return max(error, _distance_from_model(given, system, step, steps))


def _halving_is_reliable(system: System, scheme: Scheme, step: float) -> bool:
    """Whether the grid has nearly all of each kernel's mass, and half the step halves what it lacks."""
    kernels = [c.kernel for c in system.channels]
    if scheme.rational:  # the others integrate the initial term exactly
        kernels += [c.initial for c in system.channels if c.amount]
    for kernel in {id(kernel): kernel for kernel in kernels if kernel.integral}.values():
        off, at_half = (abs(_mass_on_grid(kernel, scheme, h) / kernel.integral - 1) for h in (step, step / 2))
        if off > _COARSE or (off > _RESOLVED and at_half > _HALVED * off):
            return False
    return True


def _distance_from_model(given: Series, system: System, step: float, steps: int) -> float:
    """The distance of a run from the continuous model, plus the error to which that is known."""
    t = np.arange(steps + 1) * step
    system = system.until(t[-1])
    dense = steps * math.ceil(first_grid(system, t[-1]) / steps)
    try:
        reference, dense, reached = refine(series, system, ProductTrapezoid(), t[-1], _REFERENCE_RTOL, dense)
    except ConvergenceError:
        return math.inf
    nodes = np.linspace(0, t[-1], dense + 1)
    model = {name: np.array([np.interp(t, nodes, row) for row in rows]) for name, rows in reference.items()}
    model["susceptible"] = system.susceptible[:, None] * np.exp(-model["hazard"])
    error = distance({name: model[name] for name in given}, given)
    # A difference of logarithms stands for a relative error in S only while it is small.
    if "hazard" in given:
        error = max(error, math.expm1(min((model["hazard"] - given["hazard"]).max(), LARGEST_HAZARD)))
    else:
        error = max(
            error, float(np.abs(given["susceptible"] / np.maximum(model["susceptible"], _LEAST_SUSCEPTIBLE) - 1).max())
        )
    return error + reached * (1 + error)
