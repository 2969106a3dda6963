"""The table reader."""

import numpy as np
import pytest
from epibatch.engine import InputError
from epibatch.engine.tables import Table

PLAIN = "date,Випадки\n2021-02-15,10\n2021-02-17,12.5\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode(),
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.replace("\n", "\r\n").encode(),
        PLAIN.replace(",", ";").encode(),
        PLAIN.replace(",", "\t").encode(),
        '\n Date , "ВИПАДКИ"\n15.02.2021, 10\n\n,\n2021-02-17 00:00:00,"12.5",\n'.encode(),
    ],
)
def test_ordinary_forms_read_alike(content):
    table = Table(content)
    assert table.dates("date").astype(str).tolist() == ["2021-02-15", "2021-02-17"]
    assert table.numbers("Випадки").tolist() == [10, 12.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("date,n\n", "no rows"),
        ("date,n\n2021-02-15,1\n\n2021-02-16\n", "row 4 has 1 cells"),
        ("date,n\n2021-02-15,1,234\n", "row 2 has 3 cells"),
        ('date,n\n2021-02-15,"1,234"\n', "row 2, column 'n': '1,234' is not a number"),
        ("date,n\n2021-02-15,inf\n", "'inf' is not a number"),
        ("date,n\n03/04/2021,1\n", "row 2, column 'date': '03/04/2021' is not a date"),
        ("date,n,n\n2021-02-15,1,2\n", "2 columns are named 'n'"),
        ('date,n\n2021-02-15,"1\n', "not valid CSV"),
    ],
)
def test_a_fault_names_its_row(text, message):
    def read():
        table = Table(text.encode())
        return table.dates("date"), table.numbers("n")

    with pytest.raises(InputError, match=message):
        read()


def test_gaps_are_allowed_only_on_request():
    table = Table(b"id,n\n007,\n008,NA\n009,3\n")
    np.testing.assert_array_equal(table.numbers("n", gaps=True), [np.nan, np.nan, 3])
    assert table.text("id").tolist() == ["007", "008", "009"]
    with pytest.raises(InputError, match="row 2"):
        table.numbers("n")
