"""The counts and the serology that a `CompartmentModel` predicts."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack._age_labels import age_spans
from kermack._checks import Array
from kermack._errors import ModelError, unknown, warn
from kermack.compartments.processes import Campaign
from kermack.core.contract import Mismatch
from kermack.core.reports import Reports

if TYPE_CHECKING:
    from kermack.compartments.model import CompartmentModel


@contextmanager
def _as_mismatch() -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise Mismatch(str(error)) from None


def seroprevalence(model: "CompartmentModel", observe: Any, lower: Array, upper: Array) -> Array:
    """The share of the living in the compartments `observe`: at the endemic state, or else the disease-free one."""
    if observe is None or not (positive := _listed(observe)):
        raise Mismatch(f"say with observe= which of the compartments test positive: {', '.join(model.compartments)}")
    with _as_mismatch():
        for name in positive:
            model.number_of(name, "observe")
        model.require_steady("serology")
    is_band = upper > lower
    beyond = (lower > model.max_age) | (is_band & (lower == model.max_age))
    if beyond.any():
        raise Mismatch(
            f"the survey has people aged {lower[beyond].max():g}, but in the model nobody lives beyond "
            f"{model.max_age:g}. Raise max_age, or leave them out with sera.between(0, {model.max_age:g})"
        )
    steady = model._steady
    if len(steady.endemic) > 1:
        warn("the model has several endemic states, and the serology is held against that of highest prevalence")
    state = (steady.endemic[-1] if steady.endemic else steady.disease_free).profile
    shares, ages = np.empty(len(lower)), lower[~is_band]
    living = state.people(None, ages)
    if not np.all(living > 0):
        raise ModelError(
            f"the survey has people aged {ages[living <= 0].min():g}, but in the model nobody is left by then: check "
            "that the ages and the mortality are in one unit"
        )
    shares[~is_band] = state.people(positive, ages) / living
    shares[is_band] = [state.share(positive, band) for band in zip(lower[is_band], upper[is_band], strict=True)]
    return np.minimum(shares, 1)


def counts(model: "CompartmentModel", reports: Reports) -> Array:
    """Those whom some processes move during each count, or the people in some compartments at its end."""
    from kermack.compartments.projection.reported import reported  # which compiles

    moves, chosen = _watched(model, reports.observe)
    if not moves:
        reports.refuse_delay()
    spans, shares = _classes(model, reports)
    return reported(model, reports, "flows" if moves else "people", chosen, spans, shares)


def _listed(observe: Any) -> list[Any]:
    return list(observe) if isinstance(observe, Iterable) and not isinstance(observe, str) else [observe]


def _watched(model: "CompartmentModel", observe: Any) -> tuple[bool, list[int]]:
    """Whether it names processes rather than compartments, and their numbers."""
    processes, names = [p.name for p in model.processes], _listed(observe)
    known = [*model.compartments, *processes]
    if names == ["cases"] and "cases" not in known:
        names = [p.name for p in model.infecting]
    elif names == ["prevalence"] and "prevalence" not in known:
        names = list(model.infected)
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise Mismatch(str(unknown("series to observe:", name, ["cases", "prevalence", *known])))
    if names and set(names) <= set(model.compartments):
        return False, sorted({model.number_of(name) for name in names})
    if not names or not set(names) <= set(processes):
        raise Mismatch(f"observe must name either compartments or processes, not {names}")
    for process in model.each(Campaign):
        if process.name in names:
            raise Mismatch(f"{process.name} moves people all at once, so it has no counts over time")
    return True, sorted({processes.index(name) for name in names})


def _classes(model: "CompartmentModel", reports: Reports) -> tuple[Array, Array]:
    """The limits of some age classes, in rows, and the share of each that each series holds."""
    labels, by_age = reports.labels, hasattr(reports.reporting, "keys")
    if reports.series == 1 and not (labels and age_spans(labels)[0]):
        if not by_age:
            return np.array([[0, model.max_age]]), reports.shares(())
        labels = tuple(map(str, reports.reporting.keys()))
        spans = _spans(model, labels, "the classes of reporting")
        edges = np.sort(spans, axis=0)
        if not np.array_equal(np.append(0, edges[:, 1]), np.append(edges[:, 0], model.max_age)):
            raise Mismatch(f"reporting needs one share for every age from 0 to {model.max_age:g}")
        return spans, reports.reporting_by(labels)[None]
    return _spans(model, labels, "the series of counts"), np.diag(reports.reporting_by(labels))


def _spans(model: "CompartmentModel", labels: tuple[str, ...], what: str) -> Array:
    spans = [span for span in age_spans(labels) if span]
    numbered = all(label.isdigit() for label in labels) and "0" not in labels  # as groups are by default
    if not labels or len(spans) < len(labels) or numbered:
        given = f"not {', '.join(labels)}" if labels else "with groups= in Counts"
        raise Mismatch(f"for this model {what} must be named by their ages, such as 0-4, [5,6) or 65+, {given}")
    for label, (lo, _) in zip(labels, spans, strict=True):
        if lo >= model.max_age:
            raise Mismatch(f"nobody in the model reaches the class {label}: max_age is {model.max_age:g}")
    return np.minimum(spans, model.max_age)
