"""The peak of a run to a tolerance, by interpolation between the nodes of its finest grid.

That grid is first corrected to agree with the extrapolated series. Only the stretches that may hold the peak are kept:
around the highest node, and around the highest node before a jump, up to which the curve may go on rising.

Invariant: no interpolation crosses a jump.
"""

from typing import NamedTuple

import numpy as np

from kermack._checks import Array
from kermack.core.peaks import Peak, Rough, locate

_CLEAR = 0.01  # of the highest value: lower ones give no correction; arbitrary
_REACH = 10  # nodes kept on either side, which is more than a stencil of `locate`


class Summit(NamedTuple):
    """The times, the values and the jumps of each stretch."""

    stretches: list[tuple[Array, Array, list[float]]]

    @classmethod
    def of(cls, t: Array, best: Array, fine_t: Array, fine: Array, jumps: Array) -> "Summit":
        coarse = fine[:: (len(fine) - 1) // (len(t) - 1)]
        clear = coarse > _CLEAR * coarse.max()
        clear[0] = False  # at a pole, the first value depends on the step
        if clear.any():
            values = fine * np.interp(fine_t, t[clear], best[clear] / coarse[clear])
            values[0] = best[0]
        else:
            fine_t, values = t, best
        centres = {int(values.argmax())}
        before = np.searchsorted(fine_t, jumps[(jumps > 0) & (jumps <= t[-1])] - fine_t[1] / 2) - 1
        if before.size:
            centres.add(max(int(before[values[before].argmax()]), 0))
        stretches = []
        for centre in sorted(centres):
            near = slice(max(centre - _REACH, 0), centre + _REACH + 1)
            times = fine_t[near].copy()
            stretches.append((times, values[near].copy(), jumps[(jumps > times[0]) & (jumps <= times[-1])].tolist()))
        return cls(stretches)

    def peak(self) -> Peak:
        # `locate` ignores a jump on its last node, so that one is moved a rounding inside.
        peaks = (
            locate(t, values, Rough([min(jump, np.nextafter(t[-1], 0)) for jump in jumps], (), 1)).peak
            for t, values, jumps in self.stretches
        )
        return max(peaks, key=lambda peak: peak.height)
