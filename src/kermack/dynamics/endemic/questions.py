"""The contracts of the endemic models."""

from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from kermack._errors import ModelError
from kermack.core.answers import Numbers, OpenRun, Verdict
from kermack.core.contract import Measure, Question, UpperBound
from kermack.core.over_time import varies
from kermack.dynamics.endemic.equilibria import State
from kermack.dynamics.endemic.march import METHOD, STEP
from kermack.dynamics.endemic.refine import RTOL
from kermack.dynamics.endemic.results import EndemicRun

if TYPE_CHECKING:
    from kermack.dynamics.endemic.base import OpenModel
    from kermack.dynamics.endemic.general import Endemic
    from kermack.dynamics.endemic.model import Behavioural


def behavioural_questions(model: "Behavioural") -> dict[str, Question]:
    def simulate(t_end: float, step: float = STEP, method: str = METHOD, rtol: float | None = None) -> OpenRun:
        return _open_run(model.simulate(t_end, step, method, rtol=rtol), model.reproduction_number(), rtol)

    return {"r0": partial(_r0, model), "simulate": simulate, "stability": partial(_stability, model)}


def endemic_questions(model: "Endemic") -> dict[str, Question]:
    unused = ("information",) if all(x is None for x in (model.inhibition, model.memory, model.message)) else ()

    def simulate(t_end: float, step: float | None = None, method: str = METHOD, rtol: float = RTOL) -> OpenRun:
        run = model.simulate(t_end, step, method, rtol)
        return replace(_open_run(run, model._steady_number(None), rtol), unused=unused)

    def stability(step: float | None = None, at: str | None = None) -> Verdict:
        return replace(_stability(model, step, at), unused=unused)

    return {"r0": partial(_endemic_r0, model), "simulate": simulate, "stability": stability}


def behavioural_measures(model: "Behavioural") -> dict[str, Measure]:
    leading_root, period = _root_measures(model)
    # Here alone "growth_rate" is the leading root. For every other kind it is the rate of invasion.
    return {
        "growth_rate": leading_root,
        "period": period,
        "R0": Measure(model.reproduction_number, threshold=1, criterion="r0"),
    }


def endemic_measures(model: "Endemic") -> dict[str, Measure]:
    leading_root, period = _root_measures(model)
    vaccinates = bool(model.vaccination or model.vaccinated_births)
    return {
        "leading_root": leading_root,
        "period": period,
        "R0": Measure(model.reproduction_number, threshold=1, criterion="r0"),
        "R_effective": Measure(model.effective_reproduction_number, 1, criterion="r_effective", drawn=vaccinates),
        "growth_rate": Measure(model.growth_rate, threshold=0, drawn=False),
    }


def _root_measures(model: "OpenModel") -> tuple[Measure, Measure]:
    """The real part of the leading root, and its period."""
    stability = cache(model.stability)

    def leading_root(step: float | None = None, at: str | None = None) -> float:
        roots = stability(step, at)
        return UpperBound(roots.growth_rate) if roots.growth_rate_is_bound else roots.growth_rate

    def period(step: float | None = None, at: str | None = None) -> float:
        roots = stability(step, at)
        return UpperBound(roots.period) if roots.growth_rate_is_bound else roots.period

    return Measure(leading_root, threshold=0, criterion="stability"), Measure(period, drawn=False)


def _r0(model: "Behavioural | Endemic", step: float | None = None) -> Numbers:
    how: dict[str, Any] = {"name": "the integrals of the kernels"}
    numbers = {"R0": (model.reproduction_number(), "in a wholly susceptible population")}
    if step is not None:
        how["R0(h)"] = {"name": METHOD, "step": step}
        numbers["R0(h)"] = (model.reproduction_number(step), f"of {METHOD} at step {step:g}")
    return Numbers(method=how, numbers=numbers, growth={})


def _endemic_r0(model: "Endemic", step: float | None = None) -> Numbers:
    steady = model._without_seasons("R0")
    plain = _r0(steady, step)
    numbers = dict(plain.numbers)
    numbers["R_effective"] = (steady.effective_reproduction_number(), "at the disease-free state, with its vaccination")
    if varies(model.over_time):
        numbers = {name: (value, f"{whom}, without the seasons") for name, (value, whom) in numbers.items()}
        return Numbers(method=plain.method, numbers=numbers, growth={})
    try:
        growth: float | None = model.growth_rate()
    except ModelError:
        growth = None
    return Numbers(method=plain.method, numbers=numbers, growth={"growth_rate": growth}, growth_at="R_effective")


def _open_run(run: EndemicRun, r0: float, rtol: float | None) -> OpenRun:
    how = {"name": run.method, "step": run.step, "t_end": run.t[-1]}
    return OpenRun(
        method=how if run.error is None else how | {"rtol": rtol},
        figures=[partial(run.plot, of=of) for of in ("force", "susceptible")],
        table=run.to_frame,
        r0=r0,
        peak=run.peak(),
        steps=len(run.t) - 1,
        error=run.error,
        last={name: run.series[name][-1] for name in State._fields},
        equilibrium=(run.equilibria.endemic or run.equilibria.disease_free)._asdict() if run.equilibria else {},
    )


def _stability(model: "OpenModel", step: float | None = None, at: str | None = None) -> Verdict:
    stability, equilibria = model.stability(step, at), model.equilibria(step)
    state = equilibria.endemic if equilibria.endemic and stability.at == "endemic" else equilibria.disease_free
    continuous = {"name": "the characteristic equation of the continuous model"}
    return Verdict(
        method=continuous if step is None else {"name": METHOD, "step": step},
        figures=[stability.plot],
        stability=stability,
        equilibrium=state._asdict(),
    )
