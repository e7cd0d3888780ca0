"""One renderer for each type of answer: the lines to print, and the results for JSON."""

from collections.abc import Callable
from functools import partial
from typing import Any

from kermack.cli.output import Report
from kermack.cli.render import compartments, numbers, runs, stability
from kermack.cli.render.words import Rendered
from kermack.core import answers

_RENDERERS: dict[type, Callable[[Any, str], Rendered]] = {
    answers.NumbersByRoute: numbers.by_route,
    answers.Numbers: numbers.exact,
    answers.AttackRates: runs.attack_rates,
    answers.ClosedRun: runs.closed_run,
    answers.OpenRun: runs.open_run,
    answers.ProjectedShares: compartments.projection,
    answers.StatesByAge: compartments.states,
    answers.Verdict: stability.verdict,
}


def render(answer: answers.Answer, time_unit: str) -> Report:
    lines, results = _RENDERERS[type(answer)](answer, time_unit)
    panels = [partial(figure, time_unit=time_unit) for figure in answer.figures]
    return Report(lines, dict(answer.method), results, answer.table, panels)
