"""The stability of an equilibrium of a `CompartmentModel`."""

from kermack.compartments.stability.verdict import stability

__all__ = ["stability"]
