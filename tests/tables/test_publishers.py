"""The layouts of statistical offices, with invented numbers. Expected values are read off each table."""

import io
import math

import pytest

import kermack as km

INF = math.inf


def people(text, **options):
    found = km.read_population(io.StringIO(text), **options)
    return found.edges.tolist(), found.values.tolist()


def rates(text, **options):
    return km.read_rates(io.StringIO(text), **options).values.tolist()


def refusal(read, text, **options):
    with pytest.raises(km.ModelError) as caught:
        read(text, **options)
    return str(caught.value)


def test_rows_are_chosen_by_the_number_of_a_column_without_a_name():
    text = ";;Insgesamt\n" + "".join(
        f"31.12.{year};unter 1 Jahr;{young}\n31.12.{year};1-Jährige;10\n31.12.{year};2 und mehr;95\n"
        for year, young in [(2015, 11), (2016, 12)]
    )
    assert 'where={"1": "31.12.2015"}' in refusal(people, text)
    assert people(text, where={"1": "31.12.2016"}) == ([0, 1, 2, INF], [12, 10, 95])


def test_a_header_that_is_a_number_outranks_the_column_with_that_number():
    text = "age,1,people\n0-4,a,10\n5+,a,20\n0-4,b,30\n5+,b,40\n"
    assert people(text, where={"1": "b"})[1] == [30, 40]


def test_a_row_of_units_within_the_body_is_passed_over():
    text = "Age group,2021,2022\n,Persons,\nAll ages,30,70\n0 to 4 years,10,30\n5+,20,40\n,Years,\nMedian age,6.5,6.1\n"
    assert people(text, column="2021") == ([0, 5, INF], [10, 20])


def test_a_dash_within_the_body_is_no_row_of_units():
    assert "row 3" in refusal(people, "age,people\n0-4,10\n,-\n5-9,20\n10+,30\n")


def test_codes_for_sex_and_years_are_not_offered_as_values():
    text = "SEX,AGE,POP2010,POP2011\n0,0,8,9\n0,1,6,7\n0,2,4,5\n1,0,4,5\n1,1,3,4\n1,2,2,3\n"
    assert 'column="POP2010"' in refusal(people, text)
    long = "Jahr;Teilnehmer;Kontakt;Mittelwert\n2020;0-9;0-9;7\n2020;0-9;10+;4\n2020;10+;0-9;1\n2020;10+;10+;2\n"
    assert km.read_contacts(io.StringIO(long)).values.tolist() == [[7, 4], [1, 2]]


def test_a_header_with_a_repeated_corner_and_a_legend_of_signs_are_no_rows():
    text = (
        "Tabela 1 - População\nGrupo etário do morador;Ano x Sexo\nGrupo etário do morador;2022\n"
        "Grupo etário do morador;Total\n0 a 4 anos;110\n5 a 9 anos;120\n10 anos ou mais;770\nFonte: IBGE\n\n"
        "Legenda\n-;Zero absoluto\n0;Zero resultante de um arredondamento\nX;Valor inibido\n"
    )
    assert people(text) == ([0, 5, 10, INF], [110, 120, 770])


def test_a_numbered_footnote_is_no_row_with_a_missing_value():
    text = "Jahr,Tag,Wahrscheinlichkeit\n2020,1,0.2\n2020,2,0.5\n2020,3,0.3\n1) Vorläufig,,\n"
    assert km.read_intervals(io.StringIO(text))([1, 2, 3]) == pytest.approx([0.2, 0.5, 0.3])
    assert "row 4" in refusal(people, "group,people\n1) Young,10\n2) Adult,20\n3) Old,\n")


@pytest.mark.parametrize(
    "labels",
    [
        ("age0", "age5", "age10"),
        ("0-4", "5-9", "10-+"),
        ("&lt;5 years", "5-9 years", "10+ years"),
        ("Less than 5 years", "From 5 to 9 years", "Open-ended age class"),
        ("Y_LT5:Less than 5 years", "Y5-9:From 5 to 9 years", "Y_OPEN:Open-ended age class"),
    ],
)
def test_labels_of_publishers_are_ages(labels):
    assert people("age,people\n{},11\n{},12\n{},77\n".format(*labels)) == ([0, 5, 10, INF], [11, 12, 77])


def test_chosen_single_ages_are_no_lower_limits():
    assert "do not meet" in refusal(people, "age,people\nage0,11\nage5,12\nage7,77\n")


def test_blank_ages_below_the_open_class_belong_to_it_if_the_total_agrees():
    text = "age,people\nTOTAL,{}\nY_LT1,10\nY1,20\nY2,:\nY3,:\nY_OPEN,70\n"
    assert people(text.format(100)) == ([0, 1, 2, INF], [10, 20, 70])
    assert "the total is 130" in refusal(people, text.format(130))
    assert "not a number" in refusal(people, text.format(":"))


def test_the_table_that_a_refusal_suggests_has_values():
    text = "geo,age,people\nAD,0-4,:\nAD,5+,:\nAT,0-4,10\nAT,5+,90\n"
    assert 'where={"geo": "AT"}' in refusal(people, text)


def test_the_unrounded_column_of_the_who_is_taken():
    text = "Dim2,FactValueNumeric,Value\n0-4,0.00312,0.003\n5-9,0.00041,0\n10+,0.01234,0.012\n"
    assert rates(text) == [0.00312, 0.00041, 0.01234]


@pytest.mark.parametrize("indicator", ["PYLIVED", "TOTPYLIVED", "NUMBERDYING", "LIFE_0000000035"])
def test_the_coded_counts_of_a_life_table_are_no_rates(indicator):
    text = f"indic_de,age,value\n{indicator},Y_LT1,990\n{indicator},Y1,980\n{indicator},Y_GE2,970\n"
    assert "is no rate" in refusal(rates, text)


def test_chances_in_a_stated_unit_are_told_their_factor():
    text = "Età;Probabilità di morte (per mille)\n0-1;2,5\n2-3;0,5\n"
    assert "factor=0.001" in refusal(rates, text)
    assert rates(text, factor=0.001) == pytest.approx([-math.log(0.9975) / 2, -math.log(0.9995) / 2])


def test_a_total_settles_the_decimal_mark_of_its_classes():
    assert people("Edad;Total\nTotal;1.100.300\n0-4;500.100\n5+;600.200\n")[1] == [500100, 600200]
    assert 'decimal="," if it is a whole number' in refusal(people, "Edad;Total\n0-4;500.100\n5+;600.200\n")


def test_fractions_of_a_large_population_are_not_advised_to_be_thousands():
    with pytest.warns(UserWarning, match="is meant, give factor=1$"):
        people("age,people\n0-4,9000000.25\n5+,90000000.5\n")


def test_life_tables_side_by_side_are_named_after_their_sexes():
    text = (
        "Males,,,,Females,,\nage,mx,qx,,age,mx,qx\n0,0.5,0.4,,0,0.3,0.2\n1,0.2,0.1,,1,0.1,0.1\n2,0.6,0.5,,2,0.4,0.3\n"
    )
    assert 'column="Males mx"' in refusal(rates, text)
    assert rates(text, column="Males mx") == [0.5, 0.2, 0.6]
    assert rates(text, column="Females mx") == [0.3, 0.1, 0.4]


def test_a_header_is_found_above_a_row_of_units_and_a_heading():
    text = ";q(x);Überlebende\n;;Anzahl\n2019/21;;\n0 Jahre;0,5;1000\n1 Jahr;0,2;500\n2 Jahre;0,1;400\n"
    assert rates(text) == pytest.approx([-math.log(0.5), -math.log(0.8), -math.log(0.9)])


def test_blocks_of_ages_side_by_side_are_chosen_with_where():
    text = (
        "Départements;Hommes;;;;Femmes;;;\n;0-4;5-9;10+;Total;0-4;5-9;10+;Total\n"
        "Ain;11;10;70;91;12;15;70;97\nAisne;21;20;40;81;22;25;40;87\n"
    )
    assert '"sex": ["Hommes", "Femmes"]' in refusal(people, text)
    assert people(text, where={"Départements": "Aisne", "sex": "Femmes"}) == ([0, 5, 10, INF], [22, 25, 40])
    assert people(text, where={"Départements": "Ain", "sex": ["Hommes", "Femmes"]})[1] == [23, 25, 140]


def test_the_code_of_the_who_for_a_chance_of_dying_is_heeded():
    text = "Indicator,Age,Value\nLIFE_0000000030,AGELT1,0.5\nLIFE_0000000030,AGE1-4,0.2\nLIFE_0000000030,AGE5-9,0.1\n"
    assert rates(text) == pytest.approx([-math.log(0.5), -math.log(0.8) / 4, -math.log(0.9) / 5])


def test_a_total_under_the_code_0_is_warned_of():
    with pytest.warns(UserWarning, match="equals the sum of the other rows"):
        people("AGEGRP,TOT_POP\n0,1006\n1,201\n2,302\n3,503\n")


def test_a_year_among_the_groups_of_one_row_is_warned_of():
    with pytest.warns(UserWarning, match="'Year' is read as a group"):
        km.read_population(io.StringIO("Year,Children,Adults\n2020,300,700\n"))
