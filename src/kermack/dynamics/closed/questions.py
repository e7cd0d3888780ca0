"""The contract of a closed epidemic."""

from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack._errors import ConvergenceError, ModelError, warn
from kermack.core.answers import AttackRates, ClosedRun, Numbers, growth_rate_or_none
from kermack.core.contract import Measure, Question
from kermack.dynamics.closed.results import FinalSize
from kermack.dynamics.closed.schemes import METHOD, ORDER, RUN_RTOL

if TYPE_CHECKING:
    from kermack.dynamics.closed.model import ClosedModel

_MOST_FOR_AN_ERROR = 200_000  # values in a run at a fixed step, whose error costs three more runs (arbitrary)
_MOST_FOR_PEAKS = 20  # groups, each of whose peaks may cost a denser run (arbitrary)
_ANSWERED = {field.name for field in fields(AttackRates)}


def questions(model: "ClosedModel") -> dict[str, Question]:
    return {"r0": partial(_r0, model), "simulate": partial(_simulate, model), "final-size": partial(_final_size, model)}


def measures(model: "ClosedModel") -> dict[str, Measure]:
    def attack_rate(step: float | None = None) -> float:
        return model.final_size(step).overall_attack_rate

    return {
        "attack_rate": Measure(attack_rate),
        "R0": Measure(model.reproduction_number, threshold=1, criterion="r0"),
        "R_effective": Measure(model.effective_reproduction_number, threshold=1, criterion="r_effective", usual=False),
        "growth_rate": Measure(model.growth_rate, threshold=0, usual=False),
    }


def _scheme(step: float | None, method: str | None, order: int | None) -> dict[str, Any]:
    """The arguments that choose a scheme, with their defaults, once none of them would be ignored."""
    if step is None:
        if method is not None or order is not None:
            raise ModelError(f"{'order' if method is None else 'method'} chooses a scheme, so it needs a step")
        return {}
    if method not in (None, "gregory"):
        if order is not None:
            raise ModelError(f"order applies to gregory only, not to {method}")
        return {"method": method, "step": step}
    return {"method": METHOD, "step": step, "order": ORDER if order is None else order}


def _described(scheme: Mapping[str, Any]) -> dict[str, Any]:
    return {"name" if key == "method" else key: value for key, value in scheme.items()}


def _r0(
    model: "ClosedModel",
    elasticities: bool = False,
    step: float | None = None,
    method: str | None = None,
    order: int | None = None,
) -> Numbers:
    scheme = _scheme(step, method, order)
    how: dict[str, Any] = {"name": "the integrals of the kernels"}
    numbers = {
        "R0": (model.reproduction_number(), "in a wholly susceptible population"),
        "R_effective": (model.effective_reproduction_number(), "among those susceptible at time 0"),
    }
    if scheme:
        how["R0(h)"] = _described(scheme)
        numbers["R0(h)"] = (model.reproduction_number(**scheme), f"of {scheme['method']} at step {step:g}")
    return Numbers(
        method=how,
        numbers=numbers,
        growth={"growth_rate": growth_rate_or_none(model.growth_rate)},
        elasticities=model._elasticity_columns() if elasticities else None,
    )


def _attack_rates(model: "ClosedModel", final: FinalSize, method: Mapping[str, Any]) -> AttackRates:
    population = model._system.population
    return AttackRates(
        method=method,
        figures=[lambda ax, time_unit: final.plot(ax)],
        table=lambda: final.to_frame().reset_index(),
        population=population if final.groups else float(population[0]),
        **{name: value for name, value in vars(final).items() if name in _ANSWERED},
    )


def _final_size(
    model: "ClosedModel", step: float | None = None, method: str | None = None, order: int | None = None
) -> AttackRates:
    scheme = _scheme(step, method, order)
    return _attack_rates(model, model.final_size(**scheme), _described(scheme) or {"name": "the final size relation"})


def _simulate(
    model: "ClosedModel",
    t_end: float,
    step: float | None = None,
    method: str = METHOD,
    order: int | None = None,
    rtol: float = RUN_RTOL,
) -> ClosedRun:
    if order is not None and (step is None or method != "gregory"):
        warn("order has no effect without a step, or with a method other than gregory")
    if not model._system.seeded.any():
        raise ModelError("nobody is infected at time 0, so nothing would happen: set infected")
    run = model.simulate(t_end, step, method, ORDER if order is None else order, rtol)
    how = {"name": run.method, "step": run.step, "t_end": run.t[-1]}
    if step is None:
        how["rtol"] = rtol
    peak, final, error = run.peak(), None, None
    try:
        final = _attack_rates(model, run.final_size(), how)
    except ConvergenceError as failure:
        warn(f"no final size: {failure}")
    if step is None or run.susceptible.size <= _MOST_FOR_AN_ERROR:
        try:
            error = run.error
        except ConvergenceError as failure:
            warn(f"no error estimate: {failure}")
    return ClosedRun(
        method=how,
        figures=[partial(run.plot, of=of) for of in ("incidence", "susceptible")],
        table=run.to_frame,
        r0=model.reproduction_number(),
        peak=peak,
        steps=len(run.t) - 1,
        error=error,
        cases=float(np.sum(run.series["cases"][-1])),
        final=final,
        peaks=run.peaks() if 0 < len(run.groups) <= _MOST_FOR_PEAKS else None,
        vaccinated=float(np.sum(run.vaccinated[-1])) if "vaccinated" in run.series else None,
    )
