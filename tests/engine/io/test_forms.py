"""Calendars, shapes of tables, and other headings, as agencies publish them."""

import datetime
import gzip
from pathlib import Path

import inside
import numpy as np
import pandas as pd
import pytest
from epibatch.engine import InputError, Scenario, run
from epibatch.engine.common import files
from epibatch.engine.scenario.frozen import freeze, thaw
from epibatch.fit import calibrate
from epibatch.fit.data.case_table import open_case_table

MATRIX = [[10, 4], [1, 5]]
AGES = {"young": 2e5, "old": 8e5}


def strata_of(**keys):
    return inside.strata_of(Scenario(model="sir", **keys))


def sites_of(**keys):
    return inside.sites_of(Scenario(model="sir", **keys))


def read(name, settings=None, column="cases", keys=None, **fit):
    observe = {
        "x": {"column": column, "output": "I", "kind": "new" if fit.get("count_rows") else "level"}
    }
    fit = {"data": name, "observe": observe} | fit
    register = open_case_table(
        Scenario(model="sir", fit=fit, files={name: settings or {}}, **keys or {})
    )
    data = register.read(whole=True)
    said = " ".join(
        [*register.inputs.warnings, *data.warnings, *dict(register.inputs.summary).values()]
    )
    return data.dates.astype(str).tolist(), data.reported[0].squeeze().tolist(), said


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"fit.data": "day_numbers.csv"},
        {
            "fit.data": "year_week.csv",
            "fit.date": ["YEAR", "WEEK"],
            "files.year_week.csv.weeks": "mmwr",
        },
    ],
)
def test_weeks_and_day_numbers_give_the_true_rate(case, changes):
    fit = calibrate(case("week_and_day_numbers", "fit.toml", changes))
    assert fit["estimate"][0] == pytest.approx(0.33, abs=0.002)


@pytest.mark.slow
@pytest.mark.newest
def test_a_line_list_gives_about_the_true_rate(case):
    fit = calibrate(case("line_list", "fit.toml"))
    assert fit["estimate"][0] == pytest.approx(0.33, abs=0.02)
    assert fit.sizes["date"] == 1 + np.ptp(pd.to_datetime(pd.read_csv("cases.csv")["onset"])).days


@pytest.mark.parametrize(
    ("text", "settings", "dates"),
    [
        ("week,cases\n2020-W53,1\n2021w1,2", {}, ["2021-01-03", "2021-01-10"]),
        ("week,cases\n2020-W53,1\n2021-W01,2", {"weeks": "mmwr"}, ["2021-01-02", "2021-01-09"]),
        ("MMWR Year,MMWR Week,cases\n2014,53,1\n2015,1,2", {}, ["2015-01-03", "2015-01-10"]),
        ("week,year,cases\n52,2014,1\n1,2015,2", {"weeks": "iso"}, ["2014-12-28", "2015-01-04"]),
        ("year_week,cases\n2021-05,1\n2021-06,2", {"weeks": "iso"}, ["2021-02-07", "2021-02-14"]),
        ("epiweek,cases\n202552,1\n202553,2", {"weeks": "mmwr"}, ["2025-12-27", "2026-01-03"]),
        ("cases,when\n1,2020-01\n2,2020-02", {}, ["2020-01-31", "2020-02-29"]),
        ("month,cases\nDec 2020,1\nJanuary 2021,2", {}, ["2020-12-31", "2021-01-31"]),
        ("Year,Month,cases\n2020,Feb,1\n2020,3,2", {}, ["2020-02-29", "2020-03-31"]),
        ("day,month,year,cases\n31,12,2020,1\n1,1,2021,2", {}, ["2020-12-31", "2021-01-01"]),
        (
            "season,date,cases\n2020-21,2021-01-01,1\n2020-21,2021-01-02,2",
            {},
            ["2021-01-01", "2021-01-02"],
        ),
        ("place,2021-W01,2021-W02\nnorth,1,2", {}, ["2021-01-10", "2021-01-17"]),
        ("date,cases\n01JAN2021,1\n02JAN2021,2", {}, ["2021-01-01", "2021-01-02"]),
    ],
)
def test_a_period_is_dated_by_its_last_day(write, text, settings, dates):
    write("t.csv", text)
    assert read("t.csv", settings)[:2] == (dates, [1, 2])


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("YEAR,WEEK,cases\n2021,1,1\n2021,2,2", {}, 'weeks = "iso" or "mmwr"'),
        ("when,cases\n2021-12,1\n2021-13,2", {}, 'weeks = "iso" or "mmwr"'),
        (
            "week,cases\n2021-W52,1\n2021-W53,2",
            {},
            "row 3, column 'week': '2021-W53' is not one of the ISO weeks",
        ),
        ("year,week,cases\n2015,52,1\n2015,53,2", {"weeks": "mmwr"}, "row 3.*not one of the MMWR"),
        ("year,month,day,cases\n2021,2,28,1\n2021,2,29,2", {}, "row 3.*'29' is not a date"),
        ("day,cases\n44197,1\n44198,2", {}, "spreadsheet's day number"),
    ],
)
def test_a_doubtful_calendar_is_named(write, text, settings, message):
    write("t.csv", text)
    with pytest.raises(InputError, match=message):
        read("t.csv", settings)


def test_a_suppressed_count_is_never_a_number(write):
    marks = ["X", "<5", "< 10", "1-4", "*", "[c]", "Suppressed", "-99"]
    write("t.csv", "day,cases\n0,7\n" + "".join(f"{n},{x}\n" for n, x in enumerate([*marks, 9], 1)))
    _, values, said = read("t.csv", {"suppressed": -99})
    np.testing.assert_array_equal(values, [7, *[np.nan] * 8, 9])
    assert "'X' is a suppressed count. All 8 such" in said
    write("z.csv", "zone,population\na,<5\nb,9")
    with pytest.raises(InputError, match="'<5' is a suppressed count, but a number is needed"):
        strata_of(zones={"table": "z.csv"})


def test_a_line_list_counts_rows_by_age_and_says_which_have_no_date(write):
    write(
        "t.csv",
        "id,onset,age\n1,,30\n2,2030-01-01,3\n3,2030-01-04,70\n4,2030-01-04,15\n5,2030-01-01,14",
    )
    ages = {"ages": {"population": {"0-14": 1, "15+": 2}, "contacts": MATRIX}}
    dates, totals, said = read("t.csv", keys=ages, count_rows=True, age="age")
    assert (len(dates), totals) == (4, [[2, 0], [2, 0], [2, 0], [2, 2]])
    assert "1 of 5 rows have no onset" in said


def test_a_folder_has_a_file_for_each_day_and_is_frozen_whole(write, monkeypatch):
    write("days/01-22-2020.csv", "Province/State,cases\nHubei,4\nAnhui,1")
    write("days/01-23-2020.csv.gz", gzip.compress(b"cases;Province_State\n9;Hubei"))
    write("days/README.md", "Generated.")
    for name in ("days", "days/01-*"):
        found = read(name, where={"Province/State": "Hubei"})
        assert found[:2] == (["2020-01-22", "2020-01-23"], [4, 9])
    freeze(Path("frozen"), {}, {"x": Path("days/01-*")})
    assert files.sha256(thaw(Path("frozen/scenario.json"))[1]["x"]) == files.sha256(
        Path("days/01-*")
    )
    write("days/01-24-2020.csv", "Province/State,cases\nHubei,many")
    with pytest.raises(InputError, match=r"row 2 of 01-24-2020\.csv, column 'cases': 'many'"):
        read("days", sum_rows=True)
    monkeypatch.setattr(files, "MAX_FILES", 3)
    with pytest.raises(InputError, match="more than 3 files"):
        read("days")


def written(rng, form, days, counts):
    """The name of a file in this form, and the keys that reading it needs."""
    iso, fit, settings, column = [day.isocalendar() for day in days], {}, {}, "cases"
    header, rows = (
        [["date", "cases"]],
        [[str(day), str(n)] for day, n in zip(days, counts, strict=True)],
    )
    if form == "weeks":
        rows = [[f"{x.year}-W{x.week:02}", row[1]] for x, row in zip(iso, rows, strict=True)]
    elif form == "year and week":
        header, settings = [["year", "week", "cases"]], {"weeks": "iso"}
        rows = [[str(x.year), str(x.week), row[1]] for x, row in zip(iso, rows, strict=True)]
    elif form == "three columns":
        header = [["year", "month", "day", "cases"]]
        rows = [
            [str(x.year), str(x.month), str(x.day), row[1]]
            for x, row in zip(days, rows, strict=True)
        ]
    elif form == "numbers":
        header, fit = [["day", "cases"]], {"keys": {"start": days[0]}}
        rows = [[str(7 * n), row[1]] for n, row in enumerate(rows)]
    elif form == "units":
        header += [["(ISO)", "persons"]]
    elif form == "two headers":
        header, column = (
            [["date", "cases", "", "deaths", ""], ["", "men", "women", "men", "women"]],
            "cases women",
        )
        rows = [[day, "1", n, "2", "3"] for day, n in rows]
    elif form == "no header":
        header, column = [], 2
    elif form == "line list":
        header, fit = [["id", "date"]], {"count_rows": True}
        rows = [
            [f"c{n}", f"{x.year}W{x.week}"]
            for x, count in zip(iso, counts, strict=True)
            for n in range(count)
        ]
    elif form == "parquet":
        pd.DataFrame({"date": pd.to_datetime(days), "Cases": counts}).to_parquet("t.parquet")
        return "t.parquet", settings, column, fit
    between = str(rng.choice(list(",;\t|" + " " * (form != "two headers"))))
    case = [str.upper, str.title, str.lower][rng.integers(3)]
    top = ["Generated report", ""] * rng.integers(2) + [case(between.join(x)) for x in header]
    lines = [between.join(row) + "\n" * (rng.random() < 0.1) for row in rng.permutation(rows)]
    encoding, name = (
        rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1251"]),
        f"t{rng.integers(10**9)}",
    )
    parts = np.array_split(lines, 3 if form == "folder" else 1)
    for number, part in enumerate(parts):
        path = Path(name, f"{number}.csv") if form == "folder" else Path(name := f"{name}.csv")
        path.parent.mkdir(exist_ok=True)
        path.write_text("\n".join([*top, *part]), encoding, newline=str(rng.choice(["\n", "\r\n"])))
    return name, settings, column, fit


@pytest.mark.parametrize(
    "form",
    [
        "dates",
        "weeks",
        "year and week",
        "three columns",
        "numbers",
        "units",
        "two headers",
        "no header",
        "line list",
        "parquet",
        "folder",
    ],
)
def test_random_tables_in_every_form_are_read_back(form):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        sunday = datetime.date(1995, 1, 1) + datetime.timedelta(7 * int(rng.integers(2000)))
        days = [sunday + datetime.timedelta(7 * n) for n in range(rng.integers(12, 70))]
        counts = rng.integers(1, 9, len(days))
        name, settings, column, fit = written(rng, form, days, counts)
        wanted = counts.cumsum() if form == "line list" else counts
        found = read(name, settings, column, **fit)
        assert found[:2] == (list(map(str, days)), wanted.tolist()), (seed, found[2])


def test_other_headings_for_names_and_populations(case, cli):
    assert run(case("population_column_name"))["residents"].to_series().to_dict() == {
        "North": 100,
        "South": 200,
    }
    assert "the population is 'inhabitants'; ignored: code" in cli("check", "s.toml").out
    assert run("ages.toml")["residents"].values.tolist() == [10, 20]
    by_key = strata_of(zones={"table": "zones.csv", "name_column": 2, "population_column": "code"})
    assert by_key.residents.tolist() == [101, 102]


@pytest.mark.parametrize(
    "text",
    [
        "header_only.csv",
        "long.csv",
        "row_numbers.csv",
        '"young" "old"\n"young" 10 4\n"old" 1 5',
        '"","V1","V2"\n"1",10,4\n"2",1,5',
        "old;young\n5;1\n4;10",
        ",contact,part,mean\n0,young,young,10\n1,old,young,4\n2,young,old,1\n3,old,old,5",
    ],
)
def test_a_contact_matrix_in_each_form(case, write, text):
    case("contact_matrix_forms")
    name = text if text.endswith(".csv") else str(write("m.csv", text))
    assert strata_of(ages={"population": AGES, "contacts": name}).contacts.tolist() == MATRIX


def test_single_years_are_summed_into_the_groups(write):
    rows = "".join(f"{age},{age + 1}\n" for age in range(90))
    write("years.csv", f"Age,Population\nAll ages,4195\n{rows}90+,100")
    write(
        "wide.csv",
        f"name,{','.join(map(str, range(90)))},90+\nx,{','.join(map(str, range(1, 91)))},100",
    )
    write("r.csv", '"","[0,15)","15+"\n"[0,15)",10,4\n"15+",1,5')
    write("mangled.csv", "X0.14,X15.\n10,4\n1,5")
    for keys in (
        {"groups": {"young": 0, "old": 15}, "contacts": MATRIX},
        {"groups": ["0-14", "15+"], "contacts": "mangled.csv"},
        {"groups": ["0-14", "15+"], "contacts": "r.csv", "table": "wide.csv"},
        {"contacts": "r.csv"},
    ):
        made = strata_of(ages={"table": "years.csv"} | keys)
        assert (made.residents.tolist(), made.contacts.tolist()) == ([120, 4075], MATRIX)
    with pytest.raises(InputError, match=r"the ages '90\+' lie within none"):
        strata_of(ages={"table": "years.csv", "groups": ["0-14", "15-94"], "contacts": MATRIX})


@pytest.mark.parametrize("keys", [{"file": "named.csv"}, {"source": 2, "target": 3}])
def test_timed_contacts_add_up_to_weights(case, keys):
    case("contact_events")
    graph = sites_of(
        engine="network", network={"file": "events.tsv", "events": True} | keys
    ).shared_graph
    assert (graph.ends.tolist(), graph.weights.tolist()) == ([[0, 1], [1, 2]], [2, 1])
    with pytest.raises(InputError, match="source = 2 and target = 3"):
        run("s.toml")


def test_ordinary_files_are_read_or_get_the_right_advice(case, write):
    case("ordinary_refusals")
    write(
        "own.csv",
        "km,to zone,lives in,persons\n4,Old Town,North Side,12000\n5,South,North Side,350",
    )
    wanted = strata_of(zones={"table": "zones.csv", "mobility": "od.csv"}).commuting.trips.shares
    for name in ("extra.csv", "pandas_index.csv"):
        found = strata_of(zones={"table": "blank_latitude.csv", "mobility": name})
        np.testing.assert_array_equal(found.commuting.trips.shares, wanted)
    own = {"file": "own.csv", "origin": "lives in", "destination": 2, "count": "persons"}
    np.testing.assert_array_equal(
        strata_of(zones={"table": "zones.csv", "mobility": own}).commuting.trips.shares[0],
        wanted[0],
    )
    with pytest.raises(InputError, match="needs a place for zone 'North Side'"):
        strata_of(zones={"table": "blank_latitude.csv", "mobility": "gravity"})
    with pytest.raises(InputError, match=r"In cp1250 it has 'Łódź Kraków'.*encoding = .cp1250.$"):
        strata_of(zones={"table": "cp1250.csv"})
    assert read("isoweek.csv", column="New cases")[0][0] == "2021-02-14"


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Zürich", "cp1252"),
        ("Plzeň Třebíč", "cp1250"),
        ("Şanlıurfa", "cp1254"),
        ("Львів Київ", "koi8-u"),
    ],
)
def test_the_advice_on_a_code_page_shows_the_right_one(write, name, encoding):
    write("z.csv", f"zone,population\n{name},5".encode(encoding))
    with pytest.raises(InputError, match=f"In {encoding} it has '{name}'"):
        strata_of(zones={"table": "z.csv"})
