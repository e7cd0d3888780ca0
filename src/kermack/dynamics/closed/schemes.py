"""The time-stepping schemes. Each is a table of weights for one shared recurrence.

With Phi the integral of a channel, u = log(S(0) / S), and D the change over a step:

    D Phi[n] = forcing[n] + SUM_{j<=n} weights[n - j] D y[j],        D u[n] = mixing D Phi[n].

Working in changes, not totals, is what keeps the digits of a tiny seed and of a long tail.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from kermack import _checks as check
from kermack._checks import Array
from kermack._errors import choice
from kermack.kernels.base import Kernel
from kermack.kernels.grid import GridTransform, cell_moments, gregory_transform, samples
from kermack.quadrature import gregory
from kermack.quadrature.history import Plans, convolve

METHOD, ORDER, RUN_RTOL = "gregory", 4, 1e-6  # the defaults of every closed model


@dataclass
class Grid:
    """Kernels on one grid, each sampled once. Equal arrays are the same object, so that they share a plan."""

    step: float
    length: int
    plans: Plans = field(default_factory=dict)
    _made: dict[tuple[object, int], Array] = field(default_factory=dict)

    def once(self, what: object, kernel: Kernel, make: Callable[[], Array]) -> Array:
        if (what, id(kernel)) not in self._made:
            self._made[what, id(kernel)] = make()
        return self._made[what, id(kernel)]

    def values(self, kernel: Kernel, first: int = 0) -> Array:
        if not first or ("values 0", id(kernel)) in self._made:
            return self.once("values 0", kernel, lambda: samples(kernel, self.step, self.length + 1))[first:][
                : self.length
            ]
        return self.once("values 1", kernel, lambda: samples(kernel, self.step, self.length, first=1))

    def moments(self, kernel: Kernel) -> Array:
        return self.once("moments", kernel, lambda: np.array(cell_moments(kernel, self.step, self.length)))

    def masses(self, kernel: Kernel) -> Array:
        return self.once("masses", kernel, lambda: self.moments(kernel).sum(axis=0))


class Scheme(ABC):
    name: str
    order: int
    starts = 1  # nodes that are known before the recurrence begins
    explicit = False  # no weight at lag 0, so the state at a node drives the step after it
    rational = False  # S falls by the factor 1 / (1 + D u), and not exp(-D u)
    pools = False  # takes a seed as cases at time 0
    powers: tuple[int, ...]  # of the step in its error, for extrapolation

    @abstractmethod
    def weights(self, grid: Grid, kernel: Kernel) -> Array: ...

    def forcing(self, grid: Grid, initial: Kernel) -> Array:
        """What the initial cases add over the step that begins at each node."""
        return grid.masses(initial)

    def forcing_total(self, step: float, initial: Kernel) -> float:
        return initial.integral

    def observe(self, grid: Grid, kernels: list[Kernel], changes: Array) -> Array:
        """kernel * y at the nodes, from the changes of y's integral. This takes y as constant over a step."""
        return convolve([grid.masses(kernel) for kernel in kernels], changes) / grid.step

    def transform(self, step: float, kernel: Kernel) -> tuple[Callable[[Array], Array], float]:
        """w -> SUM weights[n] exp(-w n step), and the lowest w that it can take."""
        return kernel._laplace, kernel._abscissa


class ProductTrapezoid(Scheme):
    """Cases linear in time, integrated exactly against the kernel: monotone, and of use for any kernel."""

    name, order, powers = "product integration", 2, (2, 4)

    def weights(self, grid: Grid, kernel: Kernel) -> Array:
        falling, rising = grid.moments(kernel)
        return falling + np.append(0, rising[:-1])


class DiscreteTime(Scheme):
    """The discrete-time Kermack-McKendrick model of Diekmann, Othmer, Planque and Bootsma."""

    name, order, powers = "discrete-time", 1, (1, 2, 3)
    explicit = pools = True

    def weights(self, grid: Grid, kernel: Kernel) -> Array:
        return np.append(0, grid.step * grid.values(kernel, 1)[:-1])

    def observe(self, grid: Grid, kernels: list[Kernel], changes: Array) -> Array:
        return convolve([grid.values(kernel, 1) for kernel in kernels], changes)

    def transform(self, step: float, kernel: Kernel) -> tuple[Callable[[Array], Array], float]:
        transform = GridTransform(kernel, step)
        return transform, transform.reach


class Nsfd(DiscreteTime):
    """The non-standard finite difference scheme of Messina, Pezzella and Vecchio."""

    name, rational, pools = "nsfd", True, False

    def forcing(self, grid: Grid, initial: Kernel) -> Array:
        return grid.step * grid.values(initial)

    def forcing_total(self, step: float, initial: Kernel) -> float:
        return float(step * samples(initial, step, 1)[0] + GridTransform(initial, step)(np.zeros(1))[0].real)


class Gregory(Scheme):
    """Direct quadrature of the exponential form."""

    name, pools = "gregory", True

    def __init__(self, order: int) -> None:
        self.order, self.starts, self.gamma = order, order - 1, gregory.corrections(order)

    def weights(self, grid: Grid, kernel: Kernel) -> Array:
        weights = grid.step * grid.values(kernel)
        weights[: self.starts] *= 1 + self.gamma
        return weights

    def starting_weights(self, grid: Grid, kernel: Kernel) -> Array:
        """[n, j]: the weight of node j in the convolution at node n, over the first `order` nodes."""

        def make() -> Array:
            lags, weights = gregory.starting_rule(self.order)
            values = np.zeros(lags.shape)
            values[1:] = kernel._density(grid.step * lags[1:].ravel()).reshape(-1, lags.shape[1])
            return grid.step * (values[:, None] @ weights)[:, 0]

        return grid.once("starting weights", kernel, make)

    def observe(self, grid: Grid, kernels: list[Kernel], changes: Array) -> Array:
        rates = np.maximum([gregory.rates(row, self.order) for row in changes], 0) / grid.step
        total = convolve([grid.once(self, k, lambda k=k: self.weights(grid, k)) for k in kernels], rates, grid.plans)  # type: ignore[misc]
        count, known = rates.shape[1], self.starts
        for row, y, kernel in zip(total, rates, kernels, strict=True):
            row += np.convolve(grid.values(kernel)[:count], grid.step * self.gamma * y[:known])[:count]
            row[:known] = self.starting_weights(grid, kernel)[:known] @ y[: self.order]
        return np.maximum(total, 0)

    def transform(self, step: float, kernel: Kernel) -> tuple[Callable[[Array], Array], float]:
        return gregory_transform(kernel, step, self.order)


_FIRST_ORDER = {scheme.name: scheme for scheme in (Nsfd, DiscreteTime)}
METHODS = ("gregory", *_FIRST_ORDER)


def choose(method: str, order: int, step: float | None) -> Scheme:
    """The scheme that these arguments ask for."""
    order = check.integer("order", order, 2, gregory.MAX_ORDER)
    if choice("method", method, METHODS) == "gregory":
        return ProductTrapezoid() if step is None else Gregory(order)
    return _FIRST_ORDER[method]()
