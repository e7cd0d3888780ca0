from bench_reproduction import hepatitis as three_numbers
from compartment_models import hepatitis, seirs
from measure import ratio

import kermack as km


def endemic():
    return hepatitis(0, 1, km.cases.edmunds_carriage)  # a new model each time, since one keeps its states


def rows():
    yield ratio("hepatitis B, endemic state / three numbers", lambda: endemic().equilibria(), three_numbers, 10)
    yield ratio("hepatitis B, stability / three numbers", lambda: endemic().stability(), three_numbers, 100)
    yield ratio("R0 of SEIRS without ages / three numbers", lambda: seirs(3).reproduction_number(), three_numbers)
