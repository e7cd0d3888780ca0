"""Implicit Volterra equations of convolution type, by Gregory's rules."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kermack import _checks as check
from kermack._checks import EPS, Array
from kermack._errors import ConvergenceError, ModelError
from kermack._lazy import plots
from kermack._progress import chunks
from kermack.dynamics.volterra.attraction import require_attracting, warn_unless_settling
from kermack.kernels.function import Function, as_kernel, is_distribution
from kermack.kernels.grid import gregory_transform
from kermack.numerics.budget import count_steps
from kermack.quadrature import gregory
from kermack.quadrature.history import new_history, sums_before
from kermack.quadrature.history_plan import padded

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Map = Callable[[Array], Array]


@dataclass(frozen=True)
class _Equation:
    """outer(x) = g + k * inner(x), with x a vector."""

    outer: Map
    inner: Map
    g: Callable[..., Any]
    k: Callable[..., Any]
    shape: tuple[int, ...]  # of x, as the user sees it

    @property
    def size(self) -> int:
        return self.shape[0] if self.shape else 1

    def forcing(self, t: Array) -> Array:
        return _sample("g", self.g, t, self.shape).reshape(len(t), -1)

    def kernel(self, t: Array) -> Array:
        return _sample("kernel", self.k, t, self.shape * 2).reshape(len(t), self.size, self.size)


@dataclass(frozen=True, eq=False, repr=False)
class VolterraSolution:
    """The solution of a Volterra equation on a grid.

    Attributes:
        t: The times.
        x: The solution, of shape (times,) or (times, components).
        step: The spacing of `t`.
        order: The order of the rule.
    """

    t: Array
    x: Array
    step: float
    order: int
    _equation: _Equation

    def limit(self, *, discrete: bool = False, g_limit: ArrayLike | None = None) -> Any:
        """The root of f(x) = g(infinity) + K x nearest the last value, where K is the kernel's integral.

        A bounded solution tends to it if it is the only root in the solution's range and the kernel is not negative.
        A root that repels the solution is refused, and it warns if the solution shows no sign of settling.

        Args:
            discrete: Take for K the rule's own sum, which gives the limit of the numerical solution.
            g_limit: The limit of g. By default g is sampled far out, and refused if it does not settle.
        """
        equation = self._equation
        g = _settled(equation, self.t[-1]) if g_limit is None else check.array("g_limit", g_limit, signed=True).ravel()
        if len(g) != equation.size:
            raise ModelError(f"g_limit needs {equation.size} value(s), as g has, not {len(g)}")
        discrete, mass = check.flag("discrete", discrete), np.zeros((equation.size,) * 2)
        signed = False
        for at in np.ndindex(mass.shape):
            for sign in (1, -1):  # kernels are non-negative, so the two signs are integrated apart
                entry = at if equation.shape else ()
                part = Function(
                    lambda t, s=sign, e=entry: np.maximum(
                        s * _raw("kernel", equation.k, t, equation.shape * 2)[(..., *e)], 0
                    )
                )
                rule = gregory_transform(part, self.step, self.order)[0] if discrete and part.integral else None
                mass[at] += sign * (rule(np.zeros(1))[0].real if rule else part.integral)
                signed |= sign < 0 and part.integral > 0
        root = _solve(lambda x: equation.outer(x) - mass @ equation.inner(x), g, np.ravel(self.x[-1]), "the limit")
        if not np.allclose(self.x, root, rtol=1e-12, atol=0):  # a solution that starts at a root stays there
            with np.errstate(all="ignore"):
                slopes = _jacobian(equation.outer, root), _jacobian(equation.inner, root)
            require_attracting(root, *slopes, mass, signed=signed)
            warn_unless_settling(self.x, forced=g_limit is not None)
        return root if equation.shape else float(root[0])

    def to_frame(self) -> "pd.DataFrame":
        """A row for each time."""
        import pandas as pd

        columns = {"x": self.x} if self.x.ndim == 1 else {f"x[{k}]": x for k, x in enumerate(self.x.T)}
        return pd.DataFrame({"t": self.t, **columns})

    def plot(self, ax: "Axes | None" = None, *, time_unit: str = "") -> "Axes":
        """Draw each component of the solution."""
        return plots().volterra(self, ax, time_unit)

    def __repr__(self) -> str:
        return f"VolterraSolution(order {self.order}, {len(self.t) - 1:,} steps to t = {self.t[-1]:g})"


def solve_volterra(
    g: Callable[..., Any],
    kernel: Callable[..., Any],
    t_end: float,
    step: float,
    *,
    f: Callable[..., Any] | None = None,
    phi: Callable[..., Any] | None = None,
    order: int = 4,
    guess: ArrayLike = 1.0,
) -> VolterraSolution:
    """Solve f(x(t)) = g(t) + INT_0^t k(t - s) phi(x(s)) ds.

    Give `f` for the implicit form, `phi` for the Hammerstein form, or neither for a linear equation.

    Args:
        g: The forcing: a number at each time, or for a system a vector.
        kernel: k, of any sign: a number at each time, or for a system a matrix.
        t_end: The run stops at the first node from here on.
        step: The spacing of the nodes.
        f: An increasing function of x; the identity by default.
        phi: A function of x; the identity by default.
        order: Of the Gregory rule, 2 to 8.
        guess: Where to start looking for x(0).

    >>> run = solve_volterra(lambda t: 1.0, lambda t: np.exp(-2 * t), 10, 0.01, f=lambda x: x**3)
    >>> round(float(run.x[-1]), 6), round(run.limit(), 6)
    (1.165373, 1.165373)
    """
    kernel = as_kernel("kernel", kernel) if is_distribution(kernel) else kernel
    for name, function in {"g": g, "kernel": kernel, "f": f, "phi": phi}.items():
        if not (callable(function) or (function is None and name in ("f", "phi"))):
            raise ModelError(f"{name} must be a function, not {function!r}")
    order, step = check.integer("order", order, 2, gregory.MAX_ORDER), check.positive("step", step)
    shape = check.array("g(0)", _call("g", g, 0.0), signed=True).shape
    if len(shape) > 1 or 0 in shape:
        raise ModelError(f"g must give a number or a vector, not the shape {shape}")
    equation = _Equation(_on_vectors("f", f, shape), _on_vectors("phi", phi, shape), g, kernel, shape)
    steps, d = count_steps(check.positive("t_end", t_end), step, equation.size**2), equation.size
    start = check.array("guess", guess, signed=True)
    if start.shape not in ((), shape):
        raise ModelError(f"guess must have the shape of g, {shape}, not {start.shape}")
    x = _march(equation, step, max(steps + 1, order), order, start * np.ones(d))[: steps + 1]
    return VolterraSolution(np.arange(steps + 1) * step, x if shape else x[:, 0], step, order, equation)


def _march(equation: _Equation, step: float, nodes: int, order: int, guess: Array) -> Array:
    d, known, gamma = equation.size, order - 1, gregory.corrections(order)
    t = np.arange(nodes) * step
    g, k = equation.forcing(t), step * equation.kernel(t)
    x = np.empty((nodes, d))
    x[0] = _solve(equation.outer, g[0], guess, "t = 0")
    if known > 1:
        x[1:order] = _starting_values(equation, step, order, x[0], g[1:order])
    terms = np.array([equation.inner(row) for row in x[:known]])
    for j in range(known):
        g[j:] += gamma[j] * k[: nodes - j] @ terms[j]
    k[:known] *= 1 + gamma[:, None, None]

    weights = np.zeros((d * d, padded(nodes)))
    weights[:, :nodes] = k.reshape(nodes, -1).T
    history = new_history(list(weights), nodes)
    by_entry, slope = history.x.reshape(d, d, -1), np.zeros((d, d))

    def implicit(y: Array) -> Array:
        return equation.outer(y) - k[0] @ equation.inner(y)

    for start, stop in chunks(nodes, 4096):
        for n in range(start, stop):
            sums = sums_before(history, n).reshape(d, d).sum(axis=1)
            if n >= known:
                x[n] = _solve(implicit, g[n] + sums, x[n - 1], t[n], slope)
            by_entry[:, :, n] = equation.inner(x[n])
    return x


def _starting_values(equation: _Equation, step: float, order: int, first: Array, g: Array) -> Array:
    """The nodes 1..order - 1 at once, with phi(x) as one polynomial."""
    lags, weights = gregory.starting_rule(order)
    k = equation.kernel(step * lags[1:].ravel()).reshape(order - 1, -1, equation.size, equation.size)
    block = step * np.einsum("ngab,ngj->najb", k, weights[1:])

    def sides(flat: Array) -> Array:
        x = flat.reshape(order - 1, -1)
        terms = np.array([equation.inner(row) for row in (first, *x)])
        return (np.array([equation.outer(row) for row in x]) - np.tensordot(block, terms)).ravel()

    return _solve(sides, g.ravel(), np.tile(first, order - 1), "the first steps").reshape(order - 1, -1)


def _solve(side: Map, target: Array, x: Array, where: object, inverse: Array | None = None) -> Array:
    """The root of side(x) = target. `inverse` carries the inverse Jacobian from one call to the next."""
    inverse = np.zeros((len(x),) * 2) if inverse is None else inverse
    with np.errstate(all="ignore"):
        x, residual, solved = _newton(side, target, x, np.ones(len(x)), inverse)
        if solved and np.any(np.abs(residual) > 1e-14 * np.abs(target)) and len(x) > 1:
            # A small component is hidden by the rounding of a large one, until each is measured against itself.
            x, residual, _ = _newton(side, target, x, np.maximum(np.abs(target) + np.abs(residual), 1e-300), inverse)
    if solved:
        return x
    place = where if isinstance(where, str) else f"t = {where:g}"
    raise ConvergenceError(
        f"no solution was found at {place} (residual {np.abs(residual).max():.1e}). The solution may blow up or leave "
        "the range of f, or f may be flat there; otherwise try a smaller step or another guess."
    )


def _newton(side: Map, target: Array, x: Array, scale: Array, inverse: Array) -> tuple[Array, Array, bool]:
    """Damped Newton: the best x, its residual, and whether that is rounding."""

    def norm(values: Array) -> float:
        return float(np.abs(values / scale).max())

    residual, fresh = side(x) - target, False
    enough = 2 * EPS * norm(target)
    for _ in range(400):
        size = norm(residual)
        if size <= enough < math.inf:
            return x, residual, True
        move = inverse @ residual
        for _ in range(60 if fresh else 1):
            trial = side(x - move) - target
            if norm(trial) < size * (1 if fresh else 0.05):
                x, residual, fresh = x - move, trial, False
                break
            move = move / 2
        else:
            if fresh:  # no step lowers the residual: it is either rounding, or there is no root
                still = np.abs(inverse @ residual).max() <= 1e-11 * np.abs(x).max()
                return x, residual, bool(still or size <= 1e-13 * norm(target))
            try:
                inverse[:] = np.linalg.inv(_jacobian(side, x))
            except np.linalg.LinAlgError:
                break
            fresh = True
    return x, residual, False


def _jacobian(side: Map, x: Array) -> Array:
    here, columns = side(x), []
    for unit, size in zip(np.eye(len(x)), np.abs(x), strict=True):
        nudge = 1e-7 * size or 1e-20
        for _ in range(100):  # a component near zero says nothing of the scale on which it matters
            change = side(x + nudge * unit) - here
            if not np.all(np.abs(change) <= 1e-10 * np.abs(here)):
                break
            nudge *= 100
        columns.append(change / nudge)
    return np.array(columns).T


def _call(name: str, function: Callable[..., Any], argument: Any) -> Any:
    try:
        with np.errstate(all="ignore"):
            return function(argument)
    except (ArithmeticError, ValueError):  # outside its domain
        return np.nan * argument
    except Exception as error:
        raise ModelError(f"{name} failed when called with {argument!r}: {type(error).__name__}: {error}") from error


def _on_vectors(name: str, function: Callable[..., Any] | None, shape: tuple[int, ...]) -> Map:
    if function is None:
        return lambda x: x

    def mapped(x: Array) -> Array:
        value = np.asarray(_call(name, function, x.copy() if shape else x[0]))
        if value.shape != shape or value.dtype.kind not in "iuf":
            raise ModelError(f"{name} must give real values of the shape {shape}, as g does, not {value!r}")
        return value.ravel()

    return mapped


def _raw(name: str, function: Callable[..., Any], t: Array, shape: tuple[int, ...]) -> Array:
    if not shape:
        return check.on_arrays(name, function, t)
    values = [check.floats(name, _call(name, function, time)) for time in t.tolist()]
    for value in values:
        if value.shape != shape and not np.isnan(value).all():
            raise ModelError(f"{name} must have the shape {shape} at each time, not {value.shape}")
    return np.array([np.broadcast_to(value, shape) for value in values])


def _sample(name: str, function: Callable[..., Any], t: Array, shape: tuple[int, ...]) -> Array:
    values = _raw(name, function, t, shape)
    for at in np.argwhere(~np.isfinite(values))[:1]:
        raise ModelError(f"{name} must be finite, but is {values[tuple(at)]} at t = {t[at[0]]:g}")
    return values


def _settled(equation: _Equation, t_end: float) -> Array:
    """The limit of g, from as far out as it can be evaluated."""
    values = _raw("g", equation.g, t_end * np.geomspace(1, 1e15, 300), equation.shape).reshape(300, -1)
    values = values[np.cumprod(np.isfinite(values).all(axis=1), dtype=bool)]
    if len(values) < 8 or np.ptp(values[-8:], axis=0).max() > 1e-10 * np.abs(values).max():
        raise ModelError("g does not settle to a limit, so the solution need not either. If it has one, give g_limit=")
    return values[-1]
