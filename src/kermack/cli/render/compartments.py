"""States by age, and projections."""

import math
from collections.abc import Iterable
from typing import Any

from kermack.cli.output import table
from kermack.cli.render.words import Rendered, duration, people, per_time
from kermack.core.answers import ProjectedShares, StateByAge, StatesByAge

_FIELDS = ("name", "population", "shares", "prevalence", "incidence", "mean_age_at_infection", "error")
_FEWEST_DIGITS, _MOST_DIGITS = 2, 5  # of a share in a table; JSON and CSV have them all


def states(answer: StatesByAge, time_unit: str) -> Rendered:
    count = len(answer.states)
    if not answer.is_endemic:
        found = "there is no endemic state. This is the disease-free one."
    elif count == 1:
        found = "there is one endemic state."
    else:
        found = f"there are {count} endemic states. kermack stability --at NUMBER judges each."
    lines = [f"R0 is {answer.r0:.6g}, and {found}"]
    for state in answer.states:
        lines += ["", *([f"{state.name.capitalize()}:", ""] if count > 1 else []), *_state(state, time_unit)]
    lines += ["", _key(time_unit)]
    return lines, {"R0": answer.r0, "endemic": answer.is_endemic, "states": list(map(_state_results, answer.states))}


def _state(state: StateByAge, time_unit: str) -> list[str]:
    facts = [("prevalence", _share(state.prevalence, 8))]
    if state.mean_age_at_infection is not None:
        facts.append(("mean age at infection", duration(state.mean_age_at_infection, 6, time_unit)))
    facts.append(("relative error", f"{state.error:.0e}"))
    rows = [_row(str(age), *values) for age, *values in state.classes.itertuples(name=None)]
    rows.append(_row("all", state.population, *state.shares.values(), state.incidence))
    return [*table(("", ""), facts), "", *table(_header("age", state.shares), rows)]


def _state_results(state: StateByAge) -> dict[str, Any]:
    classes = [
        {
            "age": age,
            "population": living,
            "shares": dict(zip(state.shares, shares, strict=True)),
            "incidence": incidence,
        }
        for age, living, *shares, incidence in state.classes.itertuples(name=None)
    ]
    return {name: getattr(state, name) for name in _FIELDS} | {"classes": classes}


def projection(answer: ProjectedShares, time_unit: str) -> Rendered:
    right = int(-math.log10(answer.error)) + 1 if 0 < answer.error < math.inf else _MOST_DIGITS
    digits = min(max(right, _FEWEST_DIGITS), _MOST_DIGITS)
    columns = (answer.population, *answer.shares.values(), answer.incidence)
    rows = (_row(f"{t:.10g}", *values, digits=digits) for t, *values in zip(answer.times, *columns, strict=True))
    whom = ""
    if answer.ages:
        lo, hi = answer.ages
        whom = f" at ages {lo:g} " + (f"to under {hi:g}" if hi < math.inf else "and over")
    lines = [*table(_header("t", answer.shares), rows), "", _key(time_unit, whom)]
    if answer.level is not None:
        subject = f"The share in {' + '.join(answer.followed)}{whom}"
        level, end = _share(answer.level, 6), f"t = {answer.times[-1]:.10g}"
        if answer.time_below is None:
            lines.append(f"{subject} is not below {level} at {end}.")
        else:
            # The crossing is interpolated, so it is given to about a thousandth of the run.
            time = round(answer.time_below, 3 - math.ceil(math.log10(answer.times[-1] - answer.times[0])))
            lines.append(f"{subject} is below {level} from t = {time:.10g} until the run ends at {end}.")
    method = answer.method
    lines.append(f"Method: {method['name']}, in steps of {method['step']:.4g}; relative error {answer.error:.0e}.")
    fields = ("ages", "times", "population", "shares", "incidence", "followed", "level", "time_below", "error")
    return lines, {name: getattr(answer, name) for name in fields}


def _header(first: str, compartments: Iterable[str]) -> list[str]:
    return [first, "population", *compartments, "incidence"]


def _row(label: str, *values: float, digits: int = _MOST_DIGITS) -> list[str]:
    living, *shares, incidence = values
    cases = f"{float(f'{incidence:.{digits}g}'):,.12g}"  # rounded, and yet written out
    return [label, people(living), *(_share(x, digits) for x in shares), cases]


def _share(share: float, digits: int) -> str:
    return "-" if math.isnan(share) else f"{100 * share:.{max(digits, 3) if share > 0.9 else digits}g}%"


def _key(time_unit: str, whom: str = "") -> str:
    return f"Shares are of the living{whom}, and the incidence is their new cases {per_time(time_unit)}."
