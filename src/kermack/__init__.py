"""Epidemic models in which age matters: age since birth, or age since infection.

This module is the whole public surface. Names load on first use, so that `import kermack` and
`kermack --help` pay for no numerics.
"""

from typing import TYPE_CHECKING

from kermack._errors import ConvergenceError, ModelError, ModelWarning
from kermack._lazy import loader as _loader

if TYPE_CHECKING:
    from kermack import cases, kernels
    from kermack.analysis.critical import critical_value
    from kermack.analysis.fitting.fit import fit
    from kermack.analysis.fitting.force import ForceFit, fit_force
    from kermack.analysis.fitting.result import Fit
    from kermack.analysis.sweep import Sweep, sweep
    from kermack.compartments.model import CompartmentModel
    from kermack.compartments.processes import Campaign, Dose, Infection, Inheritance
    from kermack.compartments.profile import AgeProfile
    from kermack.compartments.projection import Projection
    from kermack.compartments.refit import refit_contacts
    from kermack.compartments.steady import AgeEquilibria
    from kermack.core.contacts import ContactMatrix, Population
    from kermack.core.data import Counts, Serology
    from kermack.core.mixing import balanced_contacts, proportionate_contacts
    from kermack.core.peaks import Peak
    from kermack.core.stability import Stability
    from kermack.dynamics.closed.groups import MultiGroup, RenewalSystem, VirusShedding
    from kermack.dynamics.closed.results import FinalSize, Outbreak
    from kermack.dynamics.closed.single import AgeOfInfection, Asymptomatic
    from kermack.dynamics.closed.timetable import Intervention
    from kermack.dynamics.endemic.general import Endemic
    from kermack.dynamics.endemic.model import Behavioural, EndemicRun, Equilibria, State
    from kermack.dynamics.endemic.response import Reciprocal
    from kermack.dynamics.volterra.solver import VolterraSolution, solve_volterra
    from kermack.kernels.steps import Steps
    from kermack.reproduction.elasticity import Elasticities
    from kermack.reproduction.model import AgeStructuredModel
    from kermack.reproduction.processes import Birth, Transition, Transmission
    from kermack.reproduction.result import NextGeneration
    from kermack.reproduction.waifw import contacts_from_force
    from kermack.scenario.load import Scenario, load_scenario
    from kermack.tables.contacts import read_contacts
    from kermack.tables.counts import read_counts
    from kermack.tables.readers import read_intervals, read_population, read_rates
    from kermack.tables.serology import read_serology

__version__ = "0.2.0"

_HOMES = {
    "AgeEquilibria": "compartments.steady",
    "AgeProfile": "compartments.profile",
    "CompartmentModel": "compartments.model",
    "Campaign": "compartments.processes",
    "Dose": "compartments.processes",
    "Infection": "compartments.processes",
    "Inheritance": "compartments.processes",
    "Projection": "compartments.projection",
    "refit_contacts": "compartments.refit",
    "critical_value": "analysis.critical",
    "Behavioural": "dynamics.endemic.model",
    "Endemic": "dynamics.endemic.general",
    "EndemicRun": "dynamics.endemic.model",
    "Equilibria": "dynamics.endemic.model",
    "State": "dynamics.endemic.model",
    "Reciprocal": "dynamics.endemic.response",
    "Stability": "core.stability",
    "MultiGroup": "dynamics.closed.groups",
    "RenewalSystem": "dynamics.closed.groups",
    "VirusShedding": "dynamics.closed.groups",
    "balanced_contacts": "core.mixing",
    "proportionate_contacts": "core.mixing",
    "Peak": "core.peaks",
    "FinalSize": "dynamics.closed.results",
    "Outbreak": "dynamics.closed.results",
    "AgeOfInfection": "dynamics.closed.single",
    "Asymptomatic": "dynamics.closed.single",
    "Intervention": "dynamics.closed.timetable",
    "VolterraSolution": "dynamics.volterra.solver",
    "solve_volterra": "dynamics.volterra.solver",
    "read_contacts": "tables.contacts",
    "read_counts": "tables.counts",
    "read_serology": "tables.serology",
    "read_intervals": "tables.readers",
    "read_population": "tables.readers",
    "read_rates": "tables.readers",
    "Scenario": "scenario.load",
    "load_scenario": "scenario.load",
    "ContactMatrix": "core.contacts",
    "Population": "core.contacts",
    "Counts": "core.data",
    "Serology": "core.data",
    "Steps": "kernels.steps",
    "Elasticities": "reproduction.elasticity",
    "AgeStructuredModel": "reproduction.model",
    "Birth": "reproduction.processes",
    "Transition": "reproduction.processes",
    "Transmission": "reproduction.processes",
    "NextGeneration": "reproduction.result",
    "contacts_from_force": "reproduction.waifw",
    "Fit": "analysis.fitting.result",
    "fit": "analysis.fitting.fit",
    "ForceFit": "analysis.fitting.force",
    "fit_force": "analysis.fitting.force",
    "Sweep": "analysis.sweep",
    "sweep": "analysis.sweep",
}

__all__ = [
    "AgeEquilibria",
    "AgeOfInfection",
    "AgeProfile",
    "AgeStructuredModel",
    "Asymptomatic",
    "Behavioural",
    "Birth",
    "Campaign",
    "CompartmentModel",
    "ContactMatrix",
    "ConvergenceError",
    "Counts",
    "Dose",
    "Elasticities",
    "Endemic",
    "EndemicRun",
    "Equilibria",
    "FinalSize",
    "Fit",
    "ForceFit",
    "Infection",
    "Inheritance",
    "Intervention",
    "ModelError",
    "ModelWarning",
    "MultiGroup",
    "NextGeneration",
    "Outbreak",
    "Peak",
    "Population",
    "Projection",
    "Reciprocal",
    "RenewalSystem",
    "Scenario",
    "Serology",
    "Stability",
    "State",
    "Steps",
    "Sweep",
    "Transition",
    "Transmission",
    "VirusShedding",
    "VolterraSolution",
    "balanced_contacts",
    "cases",
    "contacts_from_force",
    "critical_value",
    "fit",
    "fit_force",
    "kernels",
    "load_scenario",
    "proportionate_contacts",
    "read_contacts",
    "read_counts",
    "read_intervals",
    "read_population",
    "read_rates",
    "read_serology",
    "refit_contacts",
    "solve_volterra",
    "sweep",
]

if not TYPE_CHECKING:  # hidden, so that type checkers still report a misspelt name
    __getattr__ = _loader(globals(), {"cases": "cases", "kernels": "kernels", **_HOMES})


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
