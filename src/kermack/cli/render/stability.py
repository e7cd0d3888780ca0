"""The verdict on an equilibrium."""

import math

from kermack.cli.output import table
from kermack.cli.render.words import Rendered, duration, per_time
from kermack.core.answers import Verdict

_FIELDS = (
    "verdict",
    "at",
    "unstable_roots",
    "growth_rate",
    "growth_rate_is_bound",
    "frequency",
    "period",
    "roots",
    "searched_to",
    "conditions",
)
_MEANINGS = {
    "stable": "A small disturbance fades.",
    "unstable": "A small disturbance grows.",
    "marginal": "It is too near the boundary of stability to call.",
}


def verdict(answer: Verdict, time_unit: str) -> Rendered:
    stability = answer.stability
    bound = "at most " if stability.growth_rate_is_bound else ""
    rows = [(name, f"{value:.9g}") for name, value in answer.equilibrium.items() if name not in answer.unused]
    rows.append(("growth rate of a disturbance", f"{bound}{stability.growth_rate:.9g} {per_time(time_unit)}"))
    rows.append(("unstable roots", str(stability.unstable_roots)))
    if len(stability.oscillations):
        wave = stability.oscillations[0]
        period = duration(2 * math.pi / wave.imag, 6, time_unit)
        rows.append(("leading wave", f"period {period}, growth rate {wave.real:.9g} {per_time(time_unit)}"))
    if stability.conditions:
        met = [name for name, holds in stability.conditions.items() if holds]
        rows.append(("sufficient conditions for stability", "; ".join(met) or "none is met"))
    subject = f"the scheme at step {stability.step:g}" if stability.step else "the continuous model"
    finding = f"The {stability.at} equilibrium of {subject} is {stability.verdict}. {_MEANINGS[stability.verdict]}"
    lines = [finding, "", *table(("", ""), rows)]
    return lines, {name: getattr(stability, name) for name in _FIELDS} | {"equilibrium": answer.equilibrium}
