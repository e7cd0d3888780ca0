"""How many Fourier modes to try, so that the change from one count to the next measures the error in time.

A harmonic of a factor moves the number by about its power, times the response of the cases at its frequency. Agreement
between two counts says nothing if no harmonic lies between them, as with a weekly pattern within a year.

Invariant: each count takes in most of what the last left out, unless that is so little that `unseen` reports it.
"""

import math
from collections.abc import Iterator

import numpy as np

from kermack._checks import Array
from kermack.reproduction.periodic.seasons import MOST_MODES, SMOOTH, Seasons

_LEAST_MODES, _LEAST_ROUGH_MODES = 4, 12  # arbitrary
_ROUGH_SHARE = 0.1  # of a rough factor's variance, that the first modes may leave out (arbitrary)
_SMOOTH_GAIN, _ROUGH_GAIN = 1.5, 2.0  # by which the modes grow in number, at least
_LAST_GAIN = 1.8  # will do for the last count, rather than leave half of the modes unused (arbitrary)
_NEGLIGIBLE = 0.2  # of rtol: the variance of a factor that the modes need not reach for (arbitrary)
_FALL = 3.0  # of what is left out, from one count to the next. Doubling the modes of a lone jump gives 4.


class ModeCounts:
    """Ever more modes, from enough to see what the factors do."""

    def __init__(self, seasons: Seasons, rtol: float) -> None:
        self._is_rough, self._negligible = seasons.is_rough, _NEGLIGIBLE * rtol
        self._variances: list[Array] = []  # of each factor, above each mode
        self._rough: list[tuple[Array, Array]] = []  # that, and the same weighted by the response
        self._first = _LEAST_ROUGH_MODES if seasons.is_rough else _LEAST_MODES
        self._widest = 0  # a product with a factor moves a mode by up to this many
        for harmonics in seasons.harmonics.values():
            power = 2 * np.abs(harmonics[1:]) ** 2
            variance, enough = _above(power), self._negligible
            if np.abs(harmonics[MOST_MODES // 2 :]).max() > SMOOTH:
                # The response falls at least as fast as 1 / frequency.
                self._rough.append((variance, _above(power / np.arange(1, len(harmonics)))))
                enough = max(enough, _ROUGH_SHARE * variance[0])
            self._variances.append(variance)
            self._widest = max(self._widest, int(np.sum(variance > enough)))

    def __iter__(self) -> Iterator[int]:
        modes = max(self._first, self._widest)
        while modes <= MOST_MODES:
            yield modes
            modes = self._after(modes)

    def _after(self, modes: int) -> int:
        more = math.ceil(modes * (_ROUGH_GAIN if self._is_rough else _SMOOTH_GAIN))
        if modes * _LAST_GAIN <= MOST_MODES:
            more = min(more, MOST_MODES)
        for variance, effect in self._rough:
            needed = int(np.sum(effect > effect[modes] / _FALL))
            if needed > more and variance[modes] > self._negligible:
                more = needed + _LEAST_ROUGH_MODES  # with its side bands, whose effects partly cancel
        return more if self._is_rough else max(more, modes + self._widest)

    def unseen(self, modes: int) -> float:
        """The relative error from the faint harmonics above `modes`, which the counts may never have reached."""
        return float(sum(variance[modes] for variance in self._variances if variance[modes] <= self._negligible))


def _above(power: Array) -> Array:
    """The sum over the harmonics above each mode, from mode 0."""
    return np.cumsum(power[::-1])[::-1]
