"""The flags of `read_serology` and `read_counts`."""

from typing import Annotated

from typer import Option

Tested = Annotated[str | None, Option(metavar="HEADER", help="Serology: the column of people tested.")]
Age = Annotated[
    list[str] | None, Option(metavar="HEADER", help="Serology: the column of ages. Twice, the limits of bands.")
]
AgeUnit = Annotated[str | None, Option(help="Serology: bare ages are in years, months, weeks or days.")]
Equivocal = Annotated[str | None, Option(help="Serology: such results are positive, negative or to omit.")]
Time = Annotated[str | None, Option(metavar="HEADER", help="Counts: the column of dates or times.")]
DayFirst = Annotated[bool | None, Option("--dayfirst/--no-dayfirst", help="Counts: 01/02/2020 is in February.")]
Gaps = Annotated[str | None, Option(help="Counts: a time without a row is missing, or zero.")]
Repeats = Annotated[str | None, Option(help="Counts: sum adds up the rows of one time.")]
Cumulative = Annotated[bool | None, Option("--cumulative/--no-cumulative", help="Counts: they are running totals.")]
Negative = Annotated[str | None, Option(help="Counts: a negative one becomes missing, or zero.")]
