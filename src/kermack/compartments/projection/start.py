"""The state from which a projection starts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebint

from kermack import _checks as check
from kermack._checks import Array
from kermack._errors import ModelError
from kermack.compartments.description import Description
from kermack.compartments.processes import Campaign
from kermack.compartments.profile import AgeProfile
from kermack.compartments.steady import Steady
from kermack.quadrature.chebyshev import polynomials

_ROUNDING = 1e-12  # of shares that add up to 1
_SAME_DATE = 1e-9  # a run that begins at any other time than a campaign's has not just had it (arbitrary)


@dataclass(frozen=True, eq=False)
class Start:
    """The densities `mix @ x`, where x are those of `profile`."""

    profile: AgeProfile
    mix: Array
    held: frozenset[tuple[object, ...]] = frozenset()
    _resolved: dict[float, tuple[AgeProfile, Array]] = field(default_factory=dict)

    def resolved(self, oldest: float) -> tuple[AgeProfile, Array]:
        """Densities that are right up to this age, and where they may jump. A projection's state has to find them."""
        if oldest not in self._resolved:
            up_to = getattr(self.profile, "up_to", None)
            self._resolved[oldest] = up_to(oldest) if up_to else (self.profile, self.profile.edges)
        return self._resolved[oldest]

    def cohorts(self, edges: Array, oldest: float, is_open: bool) -> Array:
        """(compartments, cohorts): the people between the edges, and then those in the open class."""
        profile = self.resolved(oldest)[0]
        ends = np.union1d(np.minimum(edges, profile.edges[-1]), profile.edges)
        piece = np.clip(np.searchsorted(profile.edges, ends[:-1], side="right") - 1, 0, len(profile.edges) - 2)
        widths, integrals = np.diff(profile.edges)[piece], chebint(profile._series, axis=2) / 2
        lower, upper = (np.clip((x - profile.edges[piece]) / widths, 0, 1) for x in (ends[:-1], ends[1:]))
        gains = polynomials(upper, integrals.shape[2]) - polynomials(lower, integrals.shape[2])
        count = len(edges) - 1 + is_open
        cohort = np.minimum(np.searchsorted(edges, ends[:-1], side="right") - 1, count - 1)
        parts = (np.maximum(np.einsum("pk,pk->p", series[piece], gains), 0) * widths for series in integrals)
        return self.mix @ np.array([np.bincount(cohort, part, count) for part in parts])

    def has_had(self, campaign: Campaign, date: float) -> bool:
        """Whether this is the state of a projection just after that very campaign, which is then not held twice."""
        return _identity(campaign, date) in self.held


def _identity(campaign: Campaign, date: float) -> tuple[object, ...]:
    return campaign.source, campaign.target, campaign.ages, campaign.coverage, date


def read_start(model: Description, start: Any, t_start: float) -> Start:
    """What `simulate` was given as `start`."""
    if start is None:
        start = _usual_start(model)
    if isinstance(start, AgeProfile):
        just_held = getattr(start, "just_held", ())  # a projection's state has this
        now = (held for held in just_held if math.isclose(held[1], t_start, rel_tol=_SAME_DATE, abs_tol=_SAME_DATE))
        return Start(start, _by_name(model, start), frozenset(_identity(*held) for held in now))
    if isinstance(start, Mapping):
        return _from_shares(model, start, t_start)
    hint = ". Choose its .endemic or its .disease_free" if hasattr(start, "all_endemic") else ""
    raise ModelError(
        "start must be a state, such as model.equilibria().endemic or run.at(t), or a dict of shares by compartment, "
        f"not {start!r:.200}{hint}"
    )


def _steady(model: Description) -> Steady:
    return getattr(model, "_steady", None) or Steady(model)


def _usual_start(model: Description) -> AgeProfile:
    seed = f"start={{{model.infected[0]!r}: 1e-4}}"
    changing = [p.name for p in model.processes if callable(getattr(p, "over_time", None))]
    if changing or callable(model.births):
        raise ModelError(
            f"say where to start, since these change in time: {', '.join(changing) or 'births'}. Give "
            "start=before.equilibria().endemic, where before is the model as it has long been (without the programme, "
            f"if that is new; model.frozen(t) has the rates of time t), or shares such as {seed}"
        )
    states = _steady(model.frozen(0) if model.changing else model).endemic
    if not states:
        raise ModelError(
            f"this model has no endemic state to start from. Give shares such as {seed}, or the endemic state of the "
            "model without its vaccination"
        )
    return states[-1].profile


def _by_name(model: Description, state: AgeProfile) -> Array:
    if state._model.max_age != model.max_age:
        raise ModelError(f"start has the ages 0 to {state._model.max_age:g}, but the model 0 to {model.max_age:g}")
    for name in state.compartments:
        if name not in model.compartments and state.count(name) > 0:
            raise ModelError(
                f"start has people in {name!r}, who would be lost: this model has only {', '.join(model.compartments)}"
            )
    return np.equal.outer(np.array(model.compartments, object), np.array(state.compartments, object)).astype(float)


def _from_shares(model: Description, given: Mapping[str, Any], t_start: float) -> Start:
    """The named shares at every age. The rest are divided as the other compartments of the disease-free state are."""
    shares, named = np.zeros(len(model.compartments)), np.zeros(len(model.compartments), dtype=bool)
    for name, share in given.items():
        c = model.number_of(name, "start")
        shares[c], named[c] = check.number(f"the share of {name} in start", share, high=1), True
    rest = 1 - math.fsum(shares)
    if rest < -_ROUNDING:
        raise ModelError(f"the shares in start add up to {1 - rest:.6g}, which is more than 1")
    if rest > _ROUNDING and named[0]:
        others = [c for c, name in enumerate(model.compartments) if not named[c] and name not in model.infected]
        if len(others) != 1:
            raise ModelError(
                f"the shares in start add up to {1 - rest:.6g}, and it is not clear where the rest are: make them add "
                f"up to 1, or leave out {model.compartments[0]!r}"
            )
    # The rest keep their compartment, unless it is a named one: they then go to the first that is free.
    free = next((c for c, name in enumerate(model.compartments) if not named[c] and name not in model.infected), 0)
    mix = np.repeat(shares[:, None], len(shares), axis=1)
    for c in range(len(shares)):
        mix[free if named[c] else c, c] += rest if rest > _ROUNDING else 0
    return Start(_steady(model.frozen(t_start) if model.changing else model).disease_free.profile, mix)
