"""The contract of the behavioural model."""

from functools import cache, partial
from typing import TYPE_CHECKING, Any

from kermack.core.answers import Numbers, OpenRun, Verdict
from kermack.core.contract import Measure, Question, UpperBound
from kermack.dynamics.endemic.march import METHOD, STEP

if TYPE_CHECKING:
    from kermack.dynamics.endemic.model import Behavioural


def questions(model: "Behavioural") -> dict[str, Question]:
    return {"r0": partial(_r0, model), "simulate": partial(_simulate, model), "stability": partial(_stability, model)}


def measures(model: "Behavioural") -> dict[str, Measure]:
    stability = cache(model.stability)

    def leading_root(step: float | None = None, at: str | None = None) -> float:
        roots = stability(step, at)
        return UpperBound(roots.growth_rate) if roots.growth_rate_is_bound else roots.growth_rate

    def period(step: float | None = None, at: str | None = None) -> float:
        roots = stability(step, at)
        return UpperBound(roots.period) if roots.growth_rate_is_bound else roots.period

    # Here alone "growth_rate" is the leading root. For every other kind it is the rate of invasion.
    return {
        "growth_rate": Measure(leading_root, threshold=0, criterion="stability"),
        "period": Measure(period, drawn=False),
        "R0": Measure(model.reproduction_number, threshold=1, criterion="r0"),
    }


def _r0(model: "Behavioural", step: float | None = None) -> Numbers:
    how: dict[str, Any] = {"name": "the integrals of the kernels"}
    numbers = {"R0": (model.reproduction_number(), "in a wholly susceptible population")}
    if step is not None:
        how["R0(h)"] = {"name": METHOD, "step": step}
        numbers["R0(h)"] = (model.reproduction_number(step), f"of {METHOD} at step {step:g}")
    return Numbers(method=how, numbers=numbers, growth={})


def _simulate(model: "Behavioural", t_end: float, step: float = STEP, method: str = METHOD) -> OpenRun:
    run = model.simulate(t_end, step, method)
    state = (run.equilibria.endemic or run.equilibria.disease_free)._asdict()
    return OpenRun(
        method={"name": run.method, "step": run.step, "t_end": run.t[-1]},
        figures=[partial(run.plot, of=of) for of in ("force", "susceptible")],
        table=run.to_frame,
        r0=model.reproduction_number(),
        peak=run.peak(),
        steps=len(run.t) - 1,
        last={name: run.series[name][-1] for name in state},
        equilibrium=state,
    )


def _stability(model: "Behavioural", step: float | None = None, at: str | None = None) -> Verdict:
    stability, equilibria = model.stability(step, at), model.equilibria(step)
    state = equilibria.endemic if equilibria.endemic and stability.at == "endemic" else equilibria.disease_free
    continuous = {"name": "the characteristic equation of the continuous model"}
    return Verdict(
        method=continuous if step is None else {"name": METHOD, "step": step},
        figures=[stability.plot],
        stability=stability,
        equilibrium=state._asdict(),
    )
