import math
from dataclasses import replace

import numpy as np
import pytest
from age_models import single, stiff_classes

import kermack as km

MODELS = {
    "hepatitis B": lambda: km.cases.hepatitis_b(0.2, 0.5, mortality=0.01),
    "stiff": lambda: stiff_classes(5),
    "smooth": lambda: single(
        10, lambda a: 0.2 + a / 20, birth=0.05, transmission=lambda a, s: 0.03 * np.exp(-a * s / 30)
    ),
}


def nudged(model, name, factor, ages=(0, math.inf), susceptible=False):
    """`model`, with one process multiplied by `factor` between `ages`."""

    def change(process):
        field = "susceptibility" if susceptible else "rate"
        rate = getattr(process, field)
        if not susceptible and isinstance(rate, km.Steps) and ages[1] == math.inf:
            return replace(process, rate=factor * rate)

        def scaled(*at):
            return (rate(*at) if callable(rate) else rate) * np.where(
                (ages[0] <= at[-1]) & (at[-1] < ages[1]), factor, 1
            )

        return replace(process, **{field: scaled})

    return replace(model, processes=[change(p) if p.name == name else p for p in model.processes])


def difference(model, name, routes=None, **where):
    up, down = (nudged(model, name, math.exp(h), **where).reproduction_number(routes, 1e-12) for h in (1e-4, -1e-4))
    return math.log(up / down) / 2e-4


@pytest.mark.parametrize(
    ("name", "routes"),
    [
        ("hepatitis B", None),
        ("hepatitis B", ["vertical"]),
        ("stiff", None),
        ("smooth", None),
        ("smooth", ["horizontal"]),
    ],
)
def test_elasticities_agree_with_finite_differences(name, routes):
    model = MODELS[name]()
    found = model.elasticities(routes)
    assert dict(found) == pytest.approx({key: difference(model, key, routes) for key in found}, rel=1e-6, abs=1e-7)
    counted = [p.name for p in model.processes if getattr(p, "route", None) in (routes or model.routes)]
    assert sum(found[key] for key in counted) == pytest.approx(1, abs=1e-10)


def integral(function, lo, hi):
    primitive = function.cumsum()
    return float(primitive(hi) - primitive(lo))


def test_elasticities_by_age_agree_with_finite_differences():
    model, ages = MODELS["smooth"](), (2, 5)
    found = model.elasticities(["horizontal"])
    for name, density in found.by_age.items():
        assert integral(density, *ages) == pytest.approx(difference(model, name, ["horizontal"], ages=ages), rel=1e-6)
    ((name, density),) = found.by_susceptible_age.items()
    expected = difference(model, name, ["horizontal"], ages=ages, susceptible=True)
    assert integral(density, *ages) == pytest.approx(expected, rel=1e-6)


def test_where_there_is_no_derivative():
    twins = km.AgeStructuredModel(1, [km.Birth("A", "A", 2), km.Birth("B", "B", 2)])
    with pytest.raises(km.ModelError, match="tie"):
        twins.elasticities()
    with pytest.raises(km.ModelError, match="unbounded"):
        km.cases.hepatitis_b(0, 1).elasticities(["vertical"])
    with pytest.raises(km.ModelError, match="tie"):
        km.MultiGroup(km.kernels.Exponential(1), np.eye(2), [1, 1]).elasticities()


def test_the_control_effort_brings_r0_to_1():
    model = km.cases.hepatitis_b()
    left = 1 - model.control_effort(["vertical"])
    controlled = km.cases.hepatitis_b(vertical_acute=0.711 * left, vertical_carrier=0.109 * left)
    assert controlled.reproduction_number() == pytest.approx(1, abs=1e-10)
    assert km.cases.hepatitis_b(0, 1).control_effort(["vertical"]) == math.inf
    assert km.cases.hepatitis_b(0.2).control_effort() == 0


def test_elasticities_of_groups_agree_with_finite_differences():
    contacts = np.random.default_rng(2).random((3, 3))
    model = km.MultiGroup([k * km.kernels.Exponential(1) for k in (1, 2, 3)], contacts, [10, 20, 50])
    found = model.elasticities().to_numpy()
    for at in np.ndindex(3, 3):
        change = np.zeros((3, 3))
        change[at] = 1e-5
        up, down = (replace(model, contacts=contacts * np.exp(x)).reproduction_number() for x in (change, -change))
        assert found[at] == pytest.approx(math.log(up / down) / 2e-5, abs=1e-8)
    unit = km.kernels.Exponential(1)
    assert km.Asymptomatic(unit, unit / 2, 0.6).elasticities() == pytest.approx(
        {"symptomatic": 0.75, "asymptomatic": 0.25}
    )
