"""Group labels: reading ages from them, and lining up labelled inputs."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from kermack import _checks as check
from kermack._checks import Array
from kermack._errors import ModelError, unknown

OLDEST = 100.0  # a top class that runs to this age is as good as open
_LONGEST_AGE_LABEL = 60  # characters; arbitrary
_MOST_SHOWN = 6  # labels that a message lists in full; arbitrary

_NUMBER = r"(\d{1,3}(?:\.\d+)?)"
_NOISE = re.compile(r"\b(?:age[ds]?|group|years?|yrs?|old|of)\b|(?<=[\d+])\s*(?:years?|yrs?|y)\b|^[xy](?=[\d_])")
_INTERVAL = re.compile(rf"[\[(]\s*{_NUMBER}\s*[,;-]\s*(?:{_NUMBER}|\+?inf\w*|\u221e)\s*([\])\[])")
_RANGE = re.compile(rf"{_NUMBER}\s*(?:-+|to|_|\.\.)\s*(<?)\s*{_NUMBER}")
_OPEN = re.compile(
    rf"{_NUMBER}\s*(?:\+|-|_?plus|(?:and|or|&) (?:over|older|above|more|up))|(?:>=?|\u2265|over|ge)\s*{_NUMBER}"
)
_UP_TO = re.compile(rf"(?:<=|\u2264)\s*{_NUMBER}|{_NUMBER}\s*(?:and|or) (?:under|less|younger)")
_UNDER = re.compile(rf"(?:<|under|less than|lt)\s*{_NUMBER}")


@lru_cache(maxsize=4096)
def age_range(label: str) -> tuple[float, float] | None:
    """The ages lo <= a < hi that a label stands for, or None. Both "0-4" and "[0,5)" give (0, 5)."""
    if len(label) > _LONGEST_AGE_LABEL:
        return None
    text = re.sub("[\u2010-\u2015\u2212]", "-", " ".join(label.lower().split()))
    text = _NOISE.sub("", re.sub(r"^age_?(?=\d)", "", text)).strip(" _")
    if match := _INTERVAL.fullmatch(text):
        closed_both = text[0] == "[" and match[3] == "]"
        hi = float(match[2] or math.inf)
        return float(match[1]), hi + 1 if closed_both else hi
    if match := _RANGE.fullmatch(text):
        hi = float(match[3])
        includes_last_year = not match[2] and hi.is_integer()  # "0-4" does, and "0-<5" does not
        return float(match[1]), hi + 1 if includes_last_year else hi
    if match := _OPEN.fullmatch(text):
        return float(match[1] or match[2]), math.inf
    if match := _UP_TO.fullmatch(text):
        return 0.0, float(match[1] or match[2]) + 1
    if match := _UNDER.fullmatch(text):
        return 0.0, float(match[1])
    return (float(text), float(text) + 1) if re.fullmatch(_NUMBER, text) else None


def age_labels(edges: Array) -> list[str]:
    """Names for the classes between `edges`."""

    def name(lo: float, hi: float) -> str:
        if hi == math.inf:
            return f"{lo:g}+"
        if not (lo.is_integer() and hi.is_integer()):
            return f"[{lo:g},{hi:g})"
        return f"{lo:g}" if hi == lo + 1 else f"{lo:g}-{hi - 1:g}"

    return [name(lo, hi) for lo, hi in pairwise(edges.tolist())]


def edges_of(labels: Sequence[str]) -> tuple[list[int], Array] | None:
    """The order that sorts labels by age and the edges between them, if they are ages that meet."""
    spans = [span for label in labels if (span := age_range(label))]
    order = sorted(range(len(spans)), key=spans.__getitem__)
    if len(spans) < len(labels) or any(spans[a][1] != spans[b][0] for a, b in pairwise(order)):
        return None
    # Bare numbers from 1 up are the numbers of the groups.
    numbered = spans[order[0]][0] > 0 and all(label.isdigit() for label in labels)
    return None if numbered else (order, np.array([*(spans[k][0] for k in order), spans[order[-1]][1]]))


def by_age(name: str, given: Any, edges: Array) -> Array:
    """The values of `given`, with any labels that are age classes put in the order of `edges`."""
    values, groups = check.floats(name, given), age_labels(edges)
    rows, columns = labels_of(given), labels_of(given, "columns")
    for axis, labels in enumerate((rows or columns, columns or rows)[: values.ndim]):
        place = {span[0]: k for k, label in enumerate(labels or ()) if (span := age_range(label))}
        if labels and len(place) == len(labels) and set(place) == set(edges[:-1]):
            values = values.take([place[lo] for lo in edges[:-1]], axis)
        elif labels and all(map(age_range, labels)) and not all(label.isdigit() for label in labels):
            values = values.take(order_of(name, labels, groups), axis)
        elif axis and rows and columns:
            values = values[:, order_of(f"the header of {name}", columns, rows)]
    return values


def labels_of(given: Any, axis: str = "index") -> tuple[str, ...] | None:
    """The labels of a pandas object or of one of our tables. Pandas' default numbering is no label."""
    index = getattr(given, axis, None)
    if hasattr(index, "tolist"):
        numbered = type(index).__name__ == "RangeIndex" and index.start == 0 and index.step == 1  # type: ignore[union-attr]
        return None if numbered else tuple(map(str, index))  # type: ignore[arg-type]
    return given.groups if getattr(given, "_labelled", False) else None


def order_of(name: str, labels: Sequence[str], groups: Sequence[str]) -> list[int]:
    """Where each of `groups` stands in `labels`: by name, or else by the ages that the names stand for."""
    for key in (str, _plain, _ages):
        place = {key(label): k for k, label in enumerate(labels)}
        if len(place) == len(labels) == len(groups) and set(place) == set(map(key, groups)):
            return [place[key(group)] for group in groups]
    raise ModelError(
        f"{name} is labelled {_brief(labels)}, but the groups are {_brief(groups)}. "
        "Regroup one to the other's classes, or pass a bare array to match by position."
    )


def _plain(label: str) -> str:
    return " ".join(label.casefold().split())


def _ages(label: str) -> object:
    ages = age_range(label)
    return label if ages is None else (ages[0], ages[1] if ages[1] < OLDEST else math.inf)


def _brief(labels: Sequence[str]) -> str:
    shown = list(labels) if len(labels) <= _MOST_SHOWN else [*labels[:3], "...", labels[-1]]
    return f"{', '.join(shown)} ({len(labels)})"


def find_groups(groups: Any, *inputs: Any) -> tuple[str, ...]:
    """The group names, from `groups` or the first labelled input; none if there are none."""
    if groups is not None and not isinstance(groups, str) and np.asarray(groups, dtype=object).ndim == 1:
        names = tuple(map(str, groups))
    elif groups is not None:
        raise ModelError(f"groups must be a list of names, not {groups!r}")
    else:
        names = next(filter(None, (labels_of(x) or labels_of(x, "columns") for x in inputs)), ())
    if len(set(names)) < len(names):
        raise ModelError(f"groups must have distinct names, not {_brief(names)}")
    return names


def by_group(name: str, given: Any, groups: Sequence[str], *, missing: float | None = None) -> Array:
    """One value for each group, from a number, a list, a labelled series or a dict (`missing` fills its gaps)."""
    if isinstance(given, Mapping):
        given = {str(key): value for key, value in given.items()}
        if unknown_keys := given.keys() - set(groups):
            raise unknown(f"group in {name}:", next(iter(unknown_keys)), groups)
        if missing is None and len(given) < len(groups):
            raise ModelError(f"{name} needs a value for every group: {_brief(groups)}")
        given = [given.get(group, missing) for group in groups]
    values = check.array(name, given)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim and (labels := labels_of(given)):
        values = values[order_of(name, labels, groups)]
    if values.shape not in ((), (len(groups),)):
        raise ModelError(f"{name} needs one value for each of {len(groups)} groups, but has shape {values.shape}")
    return np.broadcast_to(values, len(groups))


def between_groups(name: str, given: Any, groups: Sequence[str]) -> Array:
    """A square matrix with its rows and columns in the order of `groups`."""
    values = check.array(name, given, ndim=2)
    if values.shape != (len(groups),) * 2:
        raise ModelError(f"{name} must be {len(groups)} x {len(groups)}, one row for each group, not {values.shape}")
    rows, columns = labels_of(given), labels_of(given, "columns")
    if labels := rows or columns:
        order = np.ix_(order_of(name, labels, groups), order_of(f"the header of {name}", columns or labels, groups))
        return check.array(name, values[order])
    return values
