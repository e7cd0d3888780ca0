"""An independent route to the roots of a compartment model: the eigenvalues of its PDE, collocated in age.

The nonlinear equations are written out from the processes, and differentiated by the complex step.
"""

import math

import numpy as np
from scipy.interpolate import BarycentricInterpolator

import kermack as km


def _at(rate, *ages):
    return (rate(*ages) if callable(rate) else rate) * np.ones(np.broadcast(*ages).shape)


class Collocated:
    """Densities at the Gauss nodes of each piece, and with no last age the totals beyond the last edge."""

    def __init__(self, model, edges, n):
        self.model, self.edges, self.n, self.is_open = model, np.array(edges, float), n, model.max_age == math.inf
        nodes, weights = np.polynomial.legendre.leggauss(n)
        nodes, widths = (nodes + 1) / 2, np.diff(self.edges)[:, None]
        self.ages, self.weights = (self.edges[:-1, None] + widths * nodes).ravel(), (widths * weights / 2).ravel()
        if self.is_open:
            self.ages, self.weights = np.append(self.ages, edges[-1] + 1), np.append(self.weights, 1)
        lagrange = BarycentricInterpolator(np.append(0, nodes), np.eye(n + 1))
        self.slope, self.end = lagrange.derivative(nodes), lagrange(1.0)

    def eigenvalues(self, state):
        x = np.array([state.people(name, self.ages) for name in self.model.compartments])
        if self.is_open:
            x[:, -1] = [state.count(name, (self.edges[-1], math.inf)) for name in self.model.compartments]
        steps = x + 1e-30j * np.eye(x.size).reshape(-1, *x.shape)
        return np.linalg.eigvals(self.change(steps).imag.reshape(x.size, -1) / 1e-30)

    def change(self, x):
        """dx / dt, for a stack of states of shape (compartments, ages)."""
        model, number = self.model, self.model.compartments.index
        change = -_at(model.mortality, self.ages) * x
        for process in model.processes:
            if isinstance(process, km.Transition | km.Infection):
                rate = self._force(process, x) if isinstance(process, km.Infection) else _at(process.rate, self.ages)
                change[:, number(process.source)] -= rate * x[:, number(process.source)]
                if process.target is not None:
                    change[:, number(process.target)] += rate * x[:, number(process.source)]
        entering = np.zeros(x.shape[:2], complex)
        entering[:, 0] = model.births
        for piece, width in enumerate(np.diff(self.edges)):
            inside = slice(piece * self.n, (piece + 1) * self.n)
            values = np.dstack([self._jumped(entering, self.edges[piece], x), x[..., inside]])
            change[..., inside] -= values @ self.slope.T / width
            entering = values @ self.end
        if self.is_open:
            change[..., -1] += self._jumped(entering, self.edges[-1], x)
        return change

    def _infectious(self, process, x):
        return sum(_at(w, self.ages) * x[:, self.model.compartments.index(c)] for c, w in process.by.items())

    def _force(self, process, x):
        infectious = self._infectious(process, x) * self.weights
        if process.contacts is None:
            force = infectious @ _at(process.rate, self.ages[:, None], self.ages).T
        else:
            member = np.eye(len(process.contacts.values))[np.searchsorted(process.contacts.edges, self.ages) - 1]
            shares = (infectious @ member) / ((x.sum(axis=1) * self.weights) @ member)
            force = shares @ process.contacts.values.T @ member.T
        return _at(process.susceptibility, self.ages) * force

    def _jumped(self, people, age, x):
        for process in self.model.processes:
            if isinstance(process, km.Dose) and process.age == age:
                chance = process.coverage
            elif isinstance(process, km.Inheritance) and age == 0:
                fertility = _at(process.fertility, self.ages) * self.weights
                chance = (self._infectious(process, x) @ fertility) / (x.sum(axis=1) @ fertility)
            else:
                continue
            source, target = map(self.model.compartments.index, (process.source, process.target))
            moved = chance * people[:, source]
            people[:, source] -= moved
            people[:, target] += moved
        return people
