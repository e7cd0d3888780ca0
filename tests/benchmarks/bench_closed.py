import importlib.util
from functools import partial

import numpy as np
import problems
from measure import Row, megabytes, ratio
from scipy.integrate import solve_ivp

import kermack as km

STEPS = 1_000_000


def million_nsfd_steps():
    return without_prevalence().simulate(1, 1 / STEPS, "nsfd")


def without_prevalence():
    return km.AgeOfInfection(lambda t: 1 / (1 + t) ** 2, 0.3, 10, 1)


def against_voles():
    import voles

    t = np.linspace(0, 1, STEPS + 1)
    kernel = 1 / (1 + t) ** 2

    def peer():
        return voles.solve_VIE_2(kernel_values=2.7 * kernel, g_values=kernel, time_step=1 / STEPS, show_warnings=False)

    yield ratio("1e6 NSFD steps / voles", million_nsfd_steps, peer, 1 / 3)
    yield ratio("1e6 order-4 steps / voles", lambda: without_prevalence().simulate(1, 1 / STEPS), peer, 2)
    yield from linear_volterra(voles)


def linear_volterra(voles, steps=100_000):
    """The peer is given its samples, whereas our time includes taking them."""
    t, matrix = np.linspace(0, 10, steps + 1), np.array([[0.1, -0.5], [0.3, 0.2]])
    equations = {
        "scalar": (np.cos, lambda t: 0.9 / (1 + t) ** 2, t, t),
        "2 x 2": (lambda t: np.cos(t + np.arange(2)), lambda t: matrix / (1 + t) ** 2, t[:, None], t[:, None, None]),
    }
    for name, (g, kernel, for_g, for_kernel) in equations.items():
        samples = {"g_values": g(for_g), "kernel_values": kernel(for_kernel)}
        ours = partial(km.solve_volterra, g, kernel, 10, 10 / steps)
        peer = partial(voles.solve_VIE_2, **samples, time_step=10 / steps, show_warnings=False)
        np.testing.assert_allclose(ours().x[: len(peer())], peer(), atol=1e-8)
        yield ratio(f"solve_volterra, linear, {name}, 1e5 steps / voles", ours, peer, 1)


def against_dop853():
    exact, times = np.array([43600.0965459, 20982.4981068, 17171.2028381]), [5, 10, 80]

    def slope(t, y):
        new = 2e-5 * y[0] * y[2]
        return [-new, new - y[1], y[1] - y[2]]

    def peer(rtol):
        return solve_ivp(slope, (0, 80), [9e4, 1e4, 0], "DOP853", t_eval=times, rtol=rtol, atol=1e4 * rtol).y[0]

    def ours(per_unit):
        return problems.thesis_3_19().simulate(80, 1 / per_unit, order=8).susceptible[np.multiply(times, per_unit)]

    # Each gets the cheapest setting that reaches 1e-10.
    rtol = next(x for x in np.geomspace(1e-8, 1e-13, 21) if np.abs(peer(x) / exact - 1).max() <= 1e-10)
    per_unit = next(n for n in range(5, 200) if np.abs(ours(n) / exact - 1).max() <= 1e-10)
    yield ratio(
        f"(3.19) to 1e-10, order 8, step 1/{per_unit} / DOP853", lambda: ours(per_unit), lambda: peer(rtol), 1 / 5
    )


def rows():
    if importlib.util.find_spec("voles"):
        yield from against_voles()
    else:
        print("voles is not installed, so the comparisons with it are left out")
    tail = problems.thesis_3_19(lambda t: 2 * t * np.exp(-t))
    for name, model, t_end in (("(2.23)", without_prevalence(), 1), ("(3.19) to t = 400", tail, 400)):
        large, small = (lambda n=n, m=model, t=t_end: m.simulate(t, t / n, "nsfd") for n in (STEPS, STEPS // 10))
        yield ratio(f"{name}, time of 1e6 / 1e5 steps", large, small, 16)
        yield Row(f"{name}, memory of 1e6 / 1e5 steps", megabytes(large) / megabytes(small), 11)
    yield from against_dop853()
