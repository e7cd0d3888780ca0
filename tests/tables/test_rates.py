import math
from io import StringIO

import numpy as np
import pytest

import kermack as km

CHANCES = "age,nqx\n<1 year,0.07\n1-4 years,0.04\n5-9 years,0.015\n10+ years,1"


def read(text, *arguments, **options):
    return km.read_rates(StringIO(text), *arguments, **options)


def test_chances_of_dying_become_the_rates_that_give_them():
    with pytest.raises(km.ModelError, match=r"row 5, column 2.*last_age=10"):
        read(CHANCES)
    rates = read(CHANCES, last_age=10)
    assert 1 - np.exp(-rates.values * np.diff(rates.edges)) == pytest.approx([0.07, 0.04, 0.015])
    assert read(CHANCES, last_age=3).values.tolist() == rates.values[:2].tolist()
    assert read(CHANCES, quantity="rate").values.tolist() == [0.07, 0.04, 0.015, 1]


def test_the_indicator_of_a_long_table_says_what_its_values_are():
    names = {"nMx - age-specific death rate": 0.1, "nqx - probability of dying": 0.2, "nLx - person-years lived": 9}
    text = "Indicator,Age,Value\n" + "".join(f"{k},{age},{v}\n" for k, v in names.items() for age in ("0-4", "5-9"))
    rate, chance, years = ({"Indicator": name} for name in names)
    assert read(text, where=rate).values.tolist() == [0.1, 0.1]
    assert np.exp(-5 * read(text, where=chance).values) == pytest.approx(0.8)
    with pytest.raises(km.ModelError, match="is no rate"):
        read(text, where=years)
    assert read("state,age,2020\nTX,0-4,0.1\nTX,5-9,0.2\nTX,10+,0.3").values.tolist() == [0.1, 0.2, 0.3]


def test_chances_per_thousand_are_scaled_before_they_are_converted():
    text = "age,qx\n0,70\n1,40\n2,15"
    with pytest.raises(km.ModelError, match=r"factor=0\.001"):
        read(text)
    with pytest.raises(km.ModelError, match="last_age=3"):
        read(text, factor=0.001)
    assert np.exp(-read(text, factor=0.001, last_age=3).values) == pytest.approx([0.93, 0.96, 0.985])


def test_survivors_are_converted_only_when_asked():
    text = "age,lx\n0,1000\n1,900\n5,450"
    with pytest.raises(km.ModelError, match='quantity="survivors" and last_age=5'):
        read(text)
    assert read(text, quantity="survivors", last_age=5).values == pytest.approx([-math.log(0.9), math.log(2) / 4])
    with pytest.raises(km.ModelError, match='column="mx"'):
        read("age,mx,Lx\n0,0.1,950\n1,0.2,800\n5,0.3,700", "Lx")


def test_a_missing_top_rate_is_dropped_by_last_age_and_never_made_zero():
    text = "Year,Age,Female,Male\n2013,0,0.002,0.003\n2013,1,0.0002,0.0003\n2013,2,0.1,0.2\n2013,3+,0.6,."
    with pytest.raises(km.ModelError, match=r"row 5, column 4.*last_age=3") as refusal:
        read(text, "Male")
    assert "Write 0" not in str(refusal.value)
    rates = read(text, "Male", last_age=3)
    assert (rates.values.tolist(), rates.edges.tolist()) == ([0.003, 0.0003, 0.2], [0, 1, 2, 3])


@pytest.mark.parametrize(
    ("text", "warning", "remedy"),
    [
        ("age,births per 1000 women\n15-24,40\n25-34,120\n35-44,30", "factor=0.001", {"factor": 0.001}),
        ("age,taux pour 100 000\n0-24,40\n25+,120", "factor=1e-05", {"factor": 1e-5}),
        ("age,value\n15-24,40\n25-34,120\n35-44,30", "too high for a rate of births", {"factor": 1}),
        ("age,rate\n0,4.5\n1,0.2\n80,60", "too high for a rate of deaths", {"factor": 0.001}),
        (CHANCES.replace("nqx", "rate"), 'quantity="chance"', {"quantity": "chance", "last_age": 10}),
        ("age,rate\n0,1\n1,0.9\n5,0.8", 'quantity="survivors"', {"quantity": "rate"}),
    ],
)
def test_the_implausible_is_warned_of_until_an_option_settles_it(text, warning, remedy):
    with pytest.warns(km.ModelWarning, match=warning):
        read(text)
    read(text, **remedy)


def test_the_rates_of_two_sexes_do_not_add_up():
    with pytest.warns(km.ModelWarning, match="a mean, not a sum"):
        read("age,M,F\n0-4,0.1,0.2\n5-9,0.1,0.2\n10+,0.3,0.4", ["M", "F"])
