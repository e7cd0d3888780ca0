"""The single numbers that can be asked of any model, by name."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

from kermack._errors import ModelError, choice, warn

Measures = dict[str, Callable[[], float]]


def routes_by_symbol(model: Any) -> dict[str, list[str] | None]:
    """R0, and if an age-structured model has several routes, the type reproduction number of each."""
    symbols = {"horizontal": "T_H", "vertical": "T_V"}
    return {
        "R0": None,
        **{symbols.get(route, f"T[{route}]"): [route] for route in model.routes if len(model.routes) > 1},
    }


def threshold(name: str) -> float | None:
    """The value at which this measure changes the outcome."""
    if name in ("R0", "R_effective") or name.startswith(("T_H", "T_V", "T[")):
        return 1.0
    return 0.0 if name == "growth_rate" else None


def measures_of(model: Any, names: Sequence[str] | None = None, step: float | None = None) -> Measures:
    """How to compute these measures of the model, or else its usual ones."""
    known, usual = _known(model, step)
    return {name: known[choice("measure", name, known)] for name in names or usual}


def _of_leading_root(stability: Any, name: str) -> float:
    if stability.growth_rate_is_bound:
        warn(
            f"the growth rate is only an upper bound, and the period is unknown: no root lies to the right of "
            f"{stability.searched_to:.6g}, where the search ends"
        )
    return float(getattr(stability, name))


def _known(model: Any, step: float | None) -> tuple[Measures, list[str]]:
    known: Measures
    if hasattr(model, "next_generation"):
        if step is not None:
            raise ModelError("an age-structured model takes no step")
        known = {name: partial(model.reproduction_number, routes) for name, routes in routes_by_symbol(model).items()}
        return known | {"growth_rate": model.growth_rate}, list(known)
    if hasattr(model, "stability"):
        found = cache(partial(model.stability, step))
        known = {
            "growth_rate": lambda: _of_leading_root(found(), "growth_rate"),
            "period": lambda: _of_leading_root(found(), "period"),
            "R0": partial(model.reproduction_number, step),
        }
        return known, list(known)
    if hasattr(model, "final_size"):
        known = {
            "R0": partial(model.reproduction_number, step),
            "R_effective": partial(model.effective_reproduction_number, step),
            "growth_rate": partial(model.growth_rate, step),
            "attack_rate": lambda: model.final_size(step).overall_attack_rate,
        }
        return known, ["attack_rate", "R0"]
    raise ModelError(f"model_at must return a model, not a {type(model).__name__}")
