"""The test problems of Pezzella's thesis and of the behavioural paper, by equation number. The tests use them too."""

import math
import warnings

import numpy as np
from scipy import stats

import kermack as km
from kermack import kernels

MU = 1 / (75 * 365)


def normal(mean, sd):
    return kernels.Function(lambda t: np.exp(-(((t - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi)))


def thesis_2_23():
    with warnings.catch_warnings():  # the thesis's share starts at 1.25
        warnings.filterwarnings("ignore", "still_infected reaches", km.ModelWarning)
        return km.AgeOfInfection(lambda t: 1 / (1 + t) ** 2, 0.3, 10, 1, still_infected=lambda t: 5 / (2 + 2 * t) ** 2)


def thesis_2_24(beta=3e-5):
    return km.AgeOfInfection(normal(0.2, 0.4), beta, 1e5, 50)


def thesis_3_18():
    return km.AgeOfInfection(1.5 * normal(0.4, 0.6), 1e-3, 100, 10)


def thesis_3_19(kernel=None):
    return km.AgeOfInfection(kernel or 2 * kernels.Erlang(2, 1), 1e-5, 1e5, 1e4)


def thesis_3_21():
    return km.AgeOfInfection(kernels.Trapezoid(0.4, 2.8, 3.8, 7.4), 1e-2, 1e5, 1e4)


def exact_4_30(t):
    return 1 + np.exp(-t) + t**2 * np.exp(5 - t**2)


def forcing_4_30(t):
    """x^3 - k * x, with the convolution in closed form."""
    u = t - 1
    gaussian = 0.75 * math.sqrt(math.pi) * (math.erf(u) + math.erf(1)) - (u / 2 + 1) * math.exp(-u * u) + 0.5 / math.e
    return (
        exact_4_30(t) ** 3
        - (1 - math.exp(-2 * t)) / 2
        - (math.exp(-t) - math.exp(-2 * t))
        - math.exp(6 - 2 * t) * gaussian
    )


def thesis_4_30(t_end, step, order):
    return km.solve_volterra(forcing_4_30, lambda t: np.exp(-2 * t), t_end, step, f=lambda x: x**3, order=order)


def thesis_4_31(step, order=4):
    def forcing(t):
        return np.cos(t / np.pi) ** 2 + t / (2 * t + 5)

    return km.solve_volterra(forcing, lambda t: -5 / (3 * t + 2) ** 3, 100, step, f=np.sinh, order=order)


def thesis_5_23():
    i = np.arange(1, 5)
    shapes = [
        lambda t: 5 / (1 + t**2),
        lambda t: np.exp(-2 * t),
        lambda t: t * np.exp(-t / 5),
        lambda t: (0.2 + t) ** -2,
    ]
    return km.MultiGroup(shapes, np.outer(i / 3, [0.25] * 4), 1200 / i, 100 + 100 * (i == 1))


def thesis_5_24():
    i = np.arange(1, 4)
    shapes = [kernels.Exponential(2), stats.halfnorm(), kernels.Weibull(2, 1)]
    return km.MultiGroup(shapes, np.outer(0.6 / i, [1 / 3] * 3), 1000 * i, 100 * i)


def thesis_6_21():
    return km.AgeOfInfection(lambda t: np.clip((t - 14) / 2, 0, 1) * np.maximum(19 - t, 0) / 7, 1e-4, 5e4, 50)


def thesis_6_23(share=0.783):
    still = (lambda t: np.exp(-np.sqrt(t) / 2), kernels.Function(lambda t: 1 / (1 + 0.6 * t), support=1e3))
    ill = kernels.Function(lambda t: 5 * kernels.Gamma(1, 2)(t) * still[0](t))
    well = kernels.Function(lambda t: kernels.Gamma(3, 2)(t) * still[1](t))
    return km.Asymptomatic(ill, well, share, 1, 1000, 10, still_infected=still)


def thesis_6_25():
    return km.MultiGroup(normal(0.2, 0.6), [[2, 3], [5, 5]], [100, 900], 1)


def thesis_6_27():
    return km.VirusShedding(
        normal(0.2, 0.6), lambda t: 1 / (1 + t) ** 2, [0.015, 0.03], [0.1, 1], [200, 300], [1, 2], initial_pathogen=2
    )


def behavioural_6_1():
    return km.Behavioural(
        kernels.Exponential(1 / 7), kernels.Exponential(1 / 30), 5e4, MU, 4e4, km.Reciprocal(10)
    ).scaled_to(3.3)


def behavioural_6_2(kernel=None):
    return km.Behavioural(kernel or kernels.Exponential(0.25), kernels.Dirac(), 5e7, MU, 0.97 * 5e7).scaled_to(20)
