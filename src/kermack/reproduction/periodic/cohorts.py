"""One generation of cases when transitions vary in time, by the method of characteristics.

Cohorts that are born at evenly spaced times of the period are followed up the ages, each by the collocation of
`transport`. New cases, and what is read from them, are trigonometric polynomials of time, held as evenly spaced values.

Invariant: `state` holds what enters the next piece in each cohort, for a unit of each amplitude at each of those times.
"""

import math
from dataclasses import replace

import numpy as np

from kermack._checks import Array
from kermack.quadrature.chebyshev import merge_edges
from kermack.reproduction.collocation import Collocation, Mesh
from kermack.reproduction.periodic.seasons import Seasons
from kermack.reproduction.periodic.transforms import Layout
from kermack.reproduction.transport import Transport

_RADIANS = 14.0  # of the highest mode on one piece, which the nodes of any mesh follow roughly; found by trial
_COHORTS_PER_MODE = 3  # so that a product of three such polynomials has the right mean
_MAX_WORK = 1.5e11  # multiplications, roughly: some tens of seconds (arbitrary)
_SOLVE_WORK = 20  # what a small solve costs, over a product of its size (measured)


def following(mesh: Mesh, modes: int, period: float) -> Mesh:
    """The mesh with pieces short enough for the seasons that a cohort lives through."""
    counts = np.ceil(np.diff(mesh.edges) * (2 * math.pi * modes / period) / _RADIANS).astype(int)
    cuts = (np.linspace(lo, hi, n + 1) for lo, hi, n in zip(mesh.edges, mesh.edges[1:], counts, strict=False))
    return replace(mesh, edges=merge_edges(mesh.edges, *cuts))


def is_within_reach(sampled: Collocation, modes: int, period: float) -> bool:
    """Whether `cohort_matrix` would take seconds on `following` of this mesh."""
    mesh, m, times = sampled.mesh, len(sampled.index), 2 * modes + 1
    pieces = len(mesh.edges) + mesh.edges[-1] * (2 * math.pi * modes / period) / _RADIANS
    read = times * sum(channel.reading.shape[2] for channel in sampled.channels)
    each = m * mesh.degree**2 * (mesh.degree + read) * _SOLVE_WORK + read * (
        mesh.degree * read + m * sampled.size * times
    )
    return bool(pieces * _COHORTS_PER_MODE * modes * each <= _MAX_WORK)


def cohort_matrix(sampled: Collocation, seasons: Seasons, modes: int) -> Array:
    """(amplitudes, times, amplitudes, times): the generation matrix, without the factors of the infections."""
    layout, ages = Layout(sampled), sampled.mesh.ages
    m, _, n, _ = layout.sources.shape
    times, cohorts = 2 * modes + 1, _COHORTS_PER_MODE * modes + 1
    frequencies = 2j * math.pi / seasons.period * np.arange(modes + 1)
    born = np.exp(np.outer(np.arange(cohorts) * (seasons.period / cohorts), frequencies))

    def cardinal(phases: Array) -> Array:
        """At the times of these phases, the polynomials that are 1 at one of the even times and 0 at the others."""
        return np.fft.irfft(phases.conj(), times)

    state = np.einsum("ms,ct->cmst", layout.newborn, cardinal(born))
    matrix = np.zeros((sampled.size, times, sampled.size, times))
    for piece, width in enumerate(sampled.transport.widths):
        phases = born[:, None] * np.exp(np.outer(ages[piece], frequencies))  # (cohorts, nodes, modes)
        basis = cardinal(phases)
        sources = (layout.sources[:, piece, None, :, :, None] * basis[:, :, None]).reshape(m, cohorts, n, -1)
        transport = Transport(np.full(cohorts, width), _transitions(sampled, seasons, piece, phases), m)
        x, leaving = transport.respond(sources)
        fed, entering = layout.feeds[piece], state.reshape(cohorts, m, -1)
        for channel, span in zip(sampled.channels, sampled.spans, strict=True):
            weights = (channel.reading[piece, :, :, None] * basis[:, :, None]).reshape(cohorts, n, -1)
            weights *= times / cohorts
            own, rows = x[channel.source], span.start + channel.slots[piece]
            carried = np.tensordot(weights.swapaxes(1, 2) @ own[..., :m], entering, axes=([0, 2], [0, 1]))
            read = carried.reshape(len(rows), times, sampled.size, times)
            arisen = np.tensordot(weights, own[..., m:], axes=([0, 1], [0, 1]))
            read[:, :, fed] += arisen.reshape(len(rows), times, len(fed), times)
            matrix[rows] += read
        state = (leaving[..., :m] @ entering).reshape(state.shape)
        state[:, :, fed] += leaving[..., m:].reshape(cohorts, m, len(fed), times)
    for channel, span in zip(sampled.channels, sampled.spans, strict=True):
        matrix[span] = np.tensordot(channel.mixing, matrix[span], axes=1)
    return matrix


def _transitions(sampled: Collocation, seasons: Seasons, piece: int, phases: Array) -> dict[tuple[int, int], Array]:
    """The rates that each cohort meets at the nodes of one piece."""
    delta = {key: np.tile(rate[piece], (len(phases), 1)) for key, rate in sampled.transport.delta.items()}
    for process, rate in sampled.moves.items():
        if process.name in seasons.varying:
            swing = 2 * (phases[..., 1:] @ seasons.harmonics[process.name][1 : phases.shape[2]]).real * rate[piece]
            source = sampled.index[process.source]
            delta[source, source] -= swing
            if process.target is not None:
                delta[sampled.index[process.target], source] += swing
    return delta
