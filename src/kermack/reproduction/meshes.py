"""The sequence of ever finer meshes on which a model is solved."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from kermack._checks import Array
from kermack.quadrature.chebyshev import merge_edges
from kermack.reproduction.collocation import Mesh, compartments_of
from kermack.reproduction.processes import Process
from kermack.reproduction.survey import Survey

_LAYER = 8.0  # e-folds of the fastest rate that one piece can hold
_DRIFT = 5.0  # e-folds of the cases over age that one piece can hold under a crease; found by trial
_MAX_NODES = 400_000
_MAX_AMPLITUDES = 6000
_CREASE_AMPLITUDES = 600  # on the first mesh, which then takes about a tenth of a second
_LEAST_CREASE_DEGREE = 4  # arbitrary
_SMOOTH_AMPLITUDES = 400  # likewise; fewer, as a smooth rate has amplitudes on the cells alone
_LEAST_SMOOTH_DEGREE = 7  # gives about 11 digits on cells that the survey has resolved


def meshes(found: Survey, fastest: Array, growth: Array, rtol: float, *, both_ends: bool = False) -> Iterator[Mesh]:
    """Ever finer meshes, graded into the layer that follows each edge (and precedes it, for the adjoint).

    For each cell of the survey, `fastest` is the highest rate of removal, and `growth` the e-folds by which the
    solution changes across the whole cell rather than in a layer.
    """
    cells = found.cells
    cuts = [cells]
    for lo, hi, rate, folds in zip(cells, cells[1:], fastest, growth, strict=False):
        reach = (hi - lo) / (3 if both_ends else 1.3)
        if rate * reach > _LAYER:
            offsets = _LAYER / rate * 3.0 ** np.arange(math.ceil(math.log(rate * reach / _LAYER, 3)))
            cuts += [lo + offsets, hi - offsets] if both_ends else [lo + offsets]
        if folds > _LAYER:
            cuts.append(np.linspace(lo, hi, math.ceil(folds / _LAYER) + 1))
        # Ageing carries cases one way and narrow contacts hardly carry them back, so they rise steeply with age.
        drift = (hi - lo) / found.reach / max(1.0, rate * min(found.reach, cells[-1]))
        if drift > _DRIFT:
            cuts.append(np.linspace(lo, hi, math.ceil(drift / _DRIFT) + 1))
    edges = merge_edges(*cuts)
    start = int(np.clip(-1.4 * math.log10(rtol), 8, 18))
    # A creased rate has amplitudes on every piece. Many pieces are short ones, on which a low degree will do.
    crease = max(_LEAST_CREASE_DEGREE, _CREASE_AMPLITUDES // (len(edges) - 1))
    thrift = max(_LEAST_SMOOTH_DEGREE, _SMOOTH_AMPLITUDES // (len(cells) - 1))
    for spare, degree in ((0, start), (2, start + 6), (4, start + 14)):
        yield Mesh(edges, degree, cells, spare, thrift + spare**2 // 2, min(degree - 2, crease + spare))
    for _ in range(7):
        edges, cells = (merge_edges(x, (x[:-1] + x[1:]) / 2) for x in (edges, cells))
        yield Mesh(edges, start + 14, cells, 6, None, min(start + 12, crease + 4))


def is_affordable(mesh: Mesh, processes: Sequence[Process], found: Survey) -> bool:
    """Whether the model on this mesh fits in memory and takes seconds at most."""
    nodes, compartments = (len(mesh.edges) - 1) * mesh.degree, len(compartments_of(processes))
    amplitudes = sum(
        (len(mesh.edges if p in found.creased else mesh.cells) - 1) * mesh.degree_for(p, found) for p in found.degrees
    )
    entries = nodes * compartments * (compartments + len(processes))
    return nodes <= _MAX_NODES and amplitudes <= _MAX_AMPLITUDES and entries <= 1e8
