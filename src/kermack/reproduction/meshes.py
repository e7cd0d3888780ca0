"""The sequence of ever finer meshes on which a model is solved.

This is hp-refinement on a geometrically graded mesh. The pieces grow away from each edge, to follow the boundary
layer that fast removal makes there. The degree is raised first, and then every piece is halved.

Invariant: every mesh has the edges of the survey among its own, so no piece straddles a known jump at a fixed age.
"""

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
_MAX_NODES = 400_000  # this limit on time and memory, and the next two, are arbitrary
_MAX_AMPLITUDES = 6000
_MAX_ENTRIES = 1e8
_CREASE_AMPLITUDES = 600  # on the first mesh, which then takes about a tenth of a second
_LEAST_CREASE_DEGREE = 4  # arbitrary
_SMOOTH_AMPLITUDES = 400  # likewise; fewer, as a smooth rate has amplitudes on the cells alone
_LEAST_SMOOTH_DEGREE = 7  # gives about 11 digits on cells that the survey has resolved

# The schedule of refinement. These values are arbitrary: the solver compares meshes to estimate its error.
_GRADING = 3.0  # the ratio of successive distances from an edge
_ONE_LAYER, _TWO_LAYERS = 1.3, 3  # the graded pieces reach no further than a cell's width over this
_NODES_PER_DIGIT = 1.4  # of rtol, on the first mesh
_FIRST_DEGREE_RANGE = (8, 18)
_DEGREE_STEPS = ((0, 0, 0), (6, 2, 2), (14, 4, 8))  # what each mesh adds to `Mesh.degree`, `spare` and `thrift`
_CREASE_MARGIN = 2  # by which the degree under a crease stays below that of the mesh
_HALVINGS = 7
_HALVED_SPARE = 6  # `Mesh.spare` on the halved meshes


def meshes(survey: Survey, fastest: Array, growth: Array, rtol: float, *, both_ends: bool = False) -> Iterator[Mesh]:
    """Ever finer meshes, graded into the layer that follows each edge (and precedes it, for the adjoint).

    For each cell of the survey, `fastest` is the highest rate of removal, and `growth` the e-folds by which the
    solution changes across the whole cell rather than in a layer.
    """
    cells = survey.cells
    cuts = [cells]
    for lo, hi, rate, folds in zip(cells, cells[1:], fastest, growth, strict=False):
        reach = (hi - lo) / (_TWO_LAYERS if both_ends else _ONE_LAYER)
        if rate * reach > _LAYER:
            offsets = _LAYER / rate * _GRADING ** np.arange(math.ceil(math.log(rate * reach / _LAYER, _GRADING)))
            cuts.append(lo + offsets)
            if both_ends:
                cuts.append(hi - offsets)
        if folds > _LAYER:
            cuts.append(np.linspace(lo, hi, math.ceil(folds / _LAYER) + 1))
        # Ageing carries cases one way and narrow contacts hardly carry them back, so they rise steeply with age.
        drift = (hi - lo) / survey.reach / max(1.0, rate * min(survey.reach, cells[-1]))
        if drift > _DRIFT:
            cuts.append(np.linspace(lo, hi, math.ceil(drift / _DRIFT) + 1))
    edges = merge_edges(*cuts)
    start = int(np.clip(-_NODES_PER_DIGIT * math.log10(rtol), *_FIRST_DEGREE_RANGE))
    # A creased rate has amplitudes on every piece. Many pieces are short ones, on which a low degree will do.
    crease = max(_LEAST_CREASE_DEGREE, _CREASE_AMPLITUDES // (len(edges) - 1))
    thrift = max(_LEAST_SMOOTH_DEGREE, _SMOOTH_AMPLITUDES // (len(cells) - 1))
    for extra, spare, extra_smooth in _DEGREE_STEPS:
        degree = start + extra
        crease_degree = min(degree - _CREASE_MARGIN, crease + spare)
        yield Mesh(edges, degree, cells, spare, thrift + extra_smooth, crease_degree)
    for _ in range(_HALVINGS):  # at the last of those degrees
        edges, cells = (merge_edges(x, (x[:-1] + x[1:]) / 2) for x in (edges, cells))
        yield Mesh(edges, degree, cells, _HALVED_SPARE, None, crease_degree)


def is_affordable(mesh: Mesh, processes: Sequence[Process], survey: Survey) -> bool:
    """Whether the model on this mesh fits in memory and takes seconds at most."""
    nodes, compartments = (len(mesh.edges) - 1) * mesh.degree, len(compartments_of(processes))
    amplitudes = sum(
        (len(mesh.edges if p in survey.creased else mesh.cells) - 1) * mesh.degree_for(p, survey)
        for p in survey.degrees
    )
    entries = nodes * compartments * (compartments + len(processes))
    return nodes <= _MAX_NODES and amplitudes <= _MAX_AMPLITUDES and entries <= _MAX_ENTRIES
