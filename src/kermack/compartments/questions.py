"""The contract of a compartment model."""

from functools import partial
from typing import TYPE_CHECKING

from kermack.core.contract import Measure, Question
from kermack.reproduction import questions as by_route

if TYPE_CHECKING:
    from kermack.compartments.model import CompartmentModel


def questions(model: "CompartmentModel") -> dict[str, Question]:
    return {"r0": partial(by_route.r0, model)}


def measures(model: "CompartmentModel") -> dict[str, Measure]:
    return by_route.measures(model)
