import pytest


def slow_after(count, values):
    """The values as parameters, of which `make test` tries only the first few."""
    return [pytest.param(value, marks=pytest.mark.slow if k >= count else ()) for k, value in enumerate(values)]
