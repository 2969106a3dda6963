"""The table reader."""

import gzip
import io
import unicodedata
import zipfile
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from epibatch.engine import InputError, Model, Scenario
from epibatch.engine.io.inputs import Inputs
from epibatch.engine.schema.files import FileSpec
from epibatch.engine.sweep.sweep import Sweep
from inside import sites_of, strata_of

PLAIN = "date,Випадки\n2021-02-15,1000\n2021-02-17,12.5\n"
ROWS = [("date", "Випадки"), (datetime(2021, 2, 15), 1000), (datetime(2021, 2, 17), 12.5)]


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name.replace("_", "."), member)
    return content.getvalue()


def read(content, **settings):
    """The dates, the numbers, and what was made of the file."""
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    inputs = Inputs(Path, {"t.csv": FileSpec(**settings)})
    with inputs.open("t.csv") as source:
        table = source.table()
        return table.dates("date").astype(str).tolist(), table.numbers("Випадки").tolist(), inputs


FORMS = {
    "plain": PLAIN,
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-le"),
    "windows-1251": PLAIN.encode("cp1251"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "tabs": PLAIN.replace(",", "\t"),
    "semicolons": PLAIN.replace(",", ";"),
    "spaces and case": '\n Date , "ВИПАДКИ"\n15.02.2021, 1000\n\n,\n2021-02-17 00:00:00,"12.5",\n',
    "ukrainian excel": "date;Випадки\r\n15.02.2021;1\xa0000\r\n17.02.21;12,5\r\n".encode("cp1251"),
    "american": 'date,Випадки\n2/15/21,"1,000"\n2/17/21,12.5',
    "german": "sep=;\ndate;Випадки\n15/02/2021;1.000\n17/02/2021;12,5",
    "month names": "date,Випадки\n15 лютого 2021,1000\n17-Feb-21,12.5",
    "title and total": f"Звіт за лютий,\n,\n{PLAIN}Всього,1012.5\n\nДжерело: НСЗУ,\n",
    "gzip": gzip.compress(PLAIN.encode()),
    "zip": zipped(cases_csv=PLAIN, readme_txt="Notes"),
    "workbook": workbook(data=[("Звіт",), (), *ROWS, ("Total", 1012.5)]),
    "zipped workbook": zipped(cases_xlsx=workbook(data=ROWS)),
    "a sheet of notes": workbook(about=[("Exported on Monday",), ("by the ministry",)], data=ROWS),
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms_read_alike(form):
    assert read(FORMS[form])[:2] == (["2021-02-15", "2021-02-17"], [1000, 12.5])


def test_what_is_left_out_is_named():
    assert read(FORMS["title and total"])[2].warnings == [
        "t.csv: row 1 ('Звіт за лютий') is left out as a title.",
        "t.csv: row 8 ('Джерело: НСЗУ') is left out as a footnote.",
        "t.csv: row 6 ('Всього') is left out as a totals row.",
    ]


DOUBTS = {
    "dates": (
        "date,Випадки\n03/04/2021,1",
        {"day_first": "2021-04-03", "month_first": "2021-03-04"},
    ),
    "decimal": ('date,Випадки\n2021-02-15,"1,234"', {".": 1234, ",": 1.234}),
    "sheet": (workbook(a=ROWS[:2], b=ROWS[::2]), {"a": 1000, "b": 12.5}),
    "member": (zipped(a_csv=PLAIN, b_csv=PLAIN.replace("1000", "7")), {"a.csv": 1000, "b.csv": 7}),
    "encoding": ("date,Випадки,x\n2021-02-15,5,Львів".encode("koi8-u"), {"koi8-u": 5}),
}


@pytest.mark.parametrize("setting", DOUBTS)
def test_a_doubt_names_the_setting_that_decides_it(setting):
    content, readings = DOUBTS[setting]
    with pytest.raises(InputError, match=f'Say how to read it: files."t.csv".{setting} = '):
        read(content)
    for choice, expected in readings.items():
        dates, numbers, _ = read(content, **{setting: choice})
        assert expected in (dates[0], numbers[0])


FAULTS = [
    ("", "empty"),
    ("date,Випадки\n", "no rows"),
    ("date,Випадки\n2021-02-15,1\n\n2021-02-16\n", "row 4 has 1 cells"),
    ("date,Випадки\n2021-02-15,1,234\n", "row 2 has 3 cells"),
    ("date,Випадки\n2021-02-15,inf\n", "row 2, column 'Випадки': 'inf' is not a number"),
    ("date;Випадки\n2021-02-15;1,5\n2021-02-16;2.5", "is not a number"),
    ("date,Випадки\n2021-02-30,1\n", "row 2, column 'date': '2021-02-30' is not a date"),
    ("date,Випадки\n2/15/21,1\n16/2/21,1\n17/2/21,1", "'2/15/21' is not a date when .* day first"),
    ("date,Випадки\n44242,1\n", "format the column as dates"),
    ("date,Випадки,Випадки\n2021-02-15,1,2\n", "2 columns are named"),
    ('date,Випадки\n2021-02-15,"1\n', "not valid CSV"),
    (
        workbook(data=[ROWS[0], (ROWS[1][0], "=1+1")]),
        "'=1\\+1' is a formula that was never calculated",
    ),
    (gzip.compress(PLAIN.encode())[:30], "not a readable archive"),
    (b"\xd0\xcf\x11\xe0 old Excel", "Save it as .xlsx"),
]


@pytest.mark.parametrize(("content", "message"), FAULTS, ids=range(len(FAULTS)))
def test_a_fault_names_its_row(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_gaps_are_allowed_only_on_request(write):
    with Inputs(Path, {}).open(write("t.csv", "id,n\n007,\n008,NA\n009,3\n").name) as source:
        table = source.table()
    np.testing.assert_array_equal(table.numbers("n", gaps=True), [np.nan, np.nan, 3])
    assert table.text("id").tolist() == ["007", "008", "009"]
    with pytest.raises(InputError, match="row 2"):
        table.numbers("n")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1251"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_scenarios_and_models_as_windows_saves_them(write, encoding, end):
    model = (
        'description = "Одужання"\ncompartments = ["I", "R"]\nflows = [{from="I",to="R",rate=1}]'
    )
    write("m.toml", model.replace("\n", end).encode(encoding))
    path = write("s.toml", f'title = "Львів"{end}model = "m.toml"{end}'.encode(encoding))
    assert Scenario.load(path).spec.title == "Львів"
    assert Model.load("m.toml").spec.description == "Одужання"


def test_zones_match_however_their_letters_are_composed(write):
    write("trips.csv", unicodedata.normalize("NFD", "from,to,n\nКам’янка\xa0Бузька,Стрий,25"))
    zones = {"population": {"Кам'янка Бузька": 100, "Стрий": 50}, "mobility": "trips.csv"}
    shares = strata_of(Scenario(model="sir", zones=zones)).commuting.trips.shares
    assert shares.tolist() == [[0.75, 0.25], [0, 1]]


def test_contacts_and_designs_may_have_remarks(write):
    write("contacts.csv", "old,young,age,Notes\n4,3,old,few\n2,1,young,")
    write("design.csv", "BETA;gamma;comment\n0,25;0,1;low\n0,5;0,2;high")
    ages = {"population": {"young": 1, "old": 1}, "contacts": "contacts.csv"}
    sweep = Sweep(
        Scenario(model="sir", days=1, ages=ages, sweep={"design": "table", "table": "design.csv"})
    )
    assert sweep.problem.fixed.cells.contacts.tolist() == [[1, 2], [3, 4]]
    assert sweep.design.values(np.arange(2))["beta"].tolist() == [0.25, 0.5]
    assert "'comment' is left out as remarks" in dict(sweep.inputs.summary)["design.csv"]


def test_half_a_header_is_not_taken_for_an_edge(write):
    write("edges.csv", "target,weight\na,1.5\nb,2")
    with pytest.raises(InputError, match="give the columns `source` and `target`"):
        sites_of(Scenario(model="sir", engine="network", network={"file": "edges.csv"}))


def test_check_shows_how_each_file_was_understood(cli, write):
    write("zones.xlsx", workbook(Зони=[("zone", "population"), ("А", 90), ("Б", 50)]))
    write("trips.csv.gz", gzip.compress("звідки;куди;люди\nА;Б;2,5".encode("cp1251")))
    text = 'model = "sir"\ndays = 5\nzones = { table = "zones.xlsx", mobility = "trips.csv.gz" }'
    out = cli("check", write("s.toml", text)).out
    assert "zones.xlsx: sheet 'Зони' of a workbook; 2 rows of 2 columns" in out
    assert "gzipped; Windows-1251 with semicolons; 1 row of 3 columns; decimal commas" in out
