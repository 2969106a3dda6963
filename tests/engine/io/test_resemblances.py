"""Tables that only look like something else, and the advice that their errors give."""

import datetime
import re

import inside
import numpy as np
import pandas as pd
import pytest
from epibatch.engine import InputError, Scenario, run
from epibatch.engine.io.notation.bands import band_of
from epibatch.engine.io.notation.calendars import calendar_of, unit_of
from epibatch.fit.data.case_table import open_case_table
from hypothesis import given, settings
from hypothesis import strategies as st


def data_of(scenario):
    return open_case_table(scenario).read()


def strata_of(**keys):
    return inside.strata_of(Scenario(model="sir", **keys))


def refusal(call, *arguments):
    with pytest.raises(InputError) as error:
        call(*arguments)
    return str(error.value)


def test_a_decimal_is_no_band_of_ages(case):
    assert [band_of(x) for x in ("5.22", "65.", "X5.9", "X65.", "5.0")] == [
        None,
        None,
        (5, 10),
        (65, np.inf),
        (5, 6),
    ]
    for table in ("ages.csv", "named.csv"):
        strata = inside.strata_of(case("bare_decimal_contacts", ages__table=table))
        assert strata.residents.tolist() == [2e5, 6e5, 2e5]
        assert strata.contacts[0].tolist() == [7.86, 5.22, 0.51]


def test_an_infants_exact_age_is_in_the_first_group_and_a_blank_is_counted(case):
    data = data_of(case("line_list_fractional_ages"))
    rows = pd.read_csv("cases.csv")
    assert data.reported[0, -1].tolist() == [(rows["age"] < 15).sum(), (rows["age"] >= 15).sum()]
    blank = f"{rows['age'].isna().sum()} of {len(rows)} rows have no age and are not counted"
    assert blank in " ".join(data.warnings)


def test_lower_age_limits_are_bands(case):
    strata = inside.strata_of(case("lower_age_limits"))
    assert strata.labels["age"] == ["0-19", "20-64", "65+"]
    assert strata.residents.tolist() == [2e5, 6e5, 2e5]
    assert strata.contacts[0].tolist() == [7.8, 5.1, 0.5]


def test_ages_that_a_table_lacks_at_either_end_are_named(case, write):
    scenario = case("age_table_lacks_youngest")
    assert "the age 0 is missing" in refusal(run, scenario)
    write("ages.csv", "age,population\n0-19,600\n20-59,5000\n60-74,3000")
    assert "ends at 74" in run(scenario).attrs["warnings"]
    closed = scenario.replace({"ages.groups": ["0-19", "20-59", "60-79"]})
    assert "the age 75 is missing" in refusal(run, closed)


@pytest.mark.parametrize("name", ["s.toml", "two.toml"])
def test_names_may_stand_under_a_blank_heading(case, name):
    residents = run(case("blank_heading_over_names", name))["residents"]
    assert residents.to_series().to_dict() == {"North": 1000, "South": 2500, "East": 700}


def test_an_index_under_a_blank_heading_is_passed_over_and_codes_are_not(write):
    for text, names in ((",town,people\n0,a,5\n1,b,6", "ab"), (",people,x\n7,5,1\n9,6,2", "79")):
        assert strata_of(zones={"table": str(write("z.csv", text))}).labels["zone"] == [*names]


def test_a_heading_names_a_calendar_or_a_unit_only_by_a_word(case, cli):
    for heading in ("iso_week", "ISOWeek", "isoyear week", "week (ISO)", "weekiso"):
        assert calendar_of(None, heading) == "iso"
    assert [unit_of(x) for x in ("weekday", "weekly_cases", "cases_per_week", "epiweek")] == [
        *[None] * 3,
        "week",
    ]
    case("episode_is_iso")
    said = cli("check", "s.toml").err
    key, *choices = re.findall(r'read it: (.*) = "(\w+)" or "(\w+)"', said)[0]
    ends = [data_of(Scenario.load("s.toml", {key: choice})).dates[0] for choice in choices]
    assert list(map(str, ends)) == ["2026-01-04", "2026-01-10"]
    assert cli("check", "s.toml", "--set", f"{key}=iso").code == 0


def test_a_column_that_only_sounds_like_the_population_or_the_met_is_neither(write):
    table = str(write("z.csv", "zone,votes_president,inhabitants\na,1,50\nb,2,60"))
    assert strata_of(zones={"table": table}).residents.tolist() == [50, 60]
    pairs = str(write("m.csv", "school_age,other,mean\ny,y,1\ny,o,2\no,y,3\no,o,4"))
    ages = {"population": {"y": 3, "o": 2}, "contacts": pairs}
    assert strata_of(ages=ages).contacts.tolist() == [[1, 2], [3, 4]]


def test_weeks_that_wrap_are_refused_and_the_advice_reads_them_right(case):
    scenario = case("season_weeks")
    right, table = data_of(Scenario.load("right.toml")), pd.read_csv("cases.csv")
    without_date = scenario.replace({"fit.date": None, 'files."cases.csv".weeks': "mmwr"})
    for rows in (table, table[::-1], table.sort_values("week")):
        rows.to_csv("cases.csv", index=False)
        for one in (scenario, without_date):
            assert re.search("weeks in 'week' wrap round.*a column `year`", refusal(data_of, one))
    table.assign(year=2023).to_csv("cases.csv", index=False)
    assert "not that of its season" in refusal(data_of, without_date)
    table.assign(year=2023 + (table["week"] < 40)).to_csv("cases.csv", index=False)
    np.testing.assert_equal(tuple(data_of(without_date).observations), tuple(right.observations))


def test_a_year_whose_zones_begin_in_different_weeks_does_not_wrap(write):
    rows = [
        f"2023,{week},{zone},{week}"
        for zone, first in ("a9", "b1")
        for week in range(int(first), 53)
    ]
    write("cases.csv", "\n".join(["year,iso_week,zone,cases", *rows]))
    fit = {"data": "cases.csv", "zone": "zone", "observe": {"I": "cases"}}
    assert (
        len(data_of(Scenario(model="sir", zones={"population": {"a": 9, "b": 9}}, fit=fit)).dates)
        == 52
    )


@pytest.mark.parametrize("label", ["00+", "All ages", "Total", "Bundesweit"])
def test_a_total_among_summed_rows_is_found_by_its_name_or_its_numbers(case, label):
    scenario = case("sum_rows_all_ages")
    table = pd.read_csv("cases.csv", dtype=str).replace("00+", label)
    table.to_csv("cases.csv", index=False)
    said = refusal(data_of, scenario)
    assert f"{label!r} would be counted twice" in said
    ((key, value),) = re.findall(r'as with (\S+) = "(.*?)"', said)
    totals = table["cases"][table["age_group"] == label].astype(int).tolist()
    for kept in (value, ["00-14", "15+"]):
        assert (
            data_of(scenario.replace({f"fit.{key}": kept})).observations.observed.tolist()
            == totals[1:]
        )
    everything = data_of(scenario.replace({f"fit.{key}": [label, "00-14", "15+"]}))
    assert everything.observations.observed[0] == 2 * totals[1]


def test_parts_that_are_only_alike_are_summed_and_a_near_total_is_warned_of(case, write):
    scenario = case("sum_rows_all_ages")

    def summed(**shares):
        rows = [f"2030-01-0{day},{x},{n * day}" for day in range(1, 7) for x, n in shares.items()]
        write("cases.csv", "\n".join(["date,group,cases", *rows]))
        return data_of(scenario)

    for shares in (
        {"men": 500, "women": 490, "unknown": 5},
        {"a": 90, "b": 90},
        {"All Saints": 9, "b": 2},
    ):
        data = summed(**shares)
        assert (data.observations.observed[0], data.warnings) == (2 * sum(shares.values()), [])
    assert "'Land' has about as many" in summed(Land=1000, a=500, b=300, c=180).warnings[0]


def test_a_schedule_has_the_dates_of_a_case_table(case, write):
    scenario = case("schedule_excel_serial_dates")
    assert "format the column as dates" in refusal(run, scenario)
    dated = scenario.replace({"schedules.beta.file": "iso.csv"})
    assert run(dated)["final_R"].item() == pytest.approx(0.2017, abs=1e-4)
    late = run(dated.replace({"start": "2020-03-01"})).attrs["warnings"]
    assert "schedules.beta has no effect: it begins on day 365" in late


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"days": [70, 80], "values": [1, 2], "shape": "linear"}, "stays at its first number"),
        ({"days": [-70, -8], "values": [1, 2]}, "stays at its last number"),
        ({"days": [-70, 80], "values": [1, 2]}, ""),
    ],
)
def test_any_schedule_outside_the_run_is_warned_of(keys, said):
    scenario = Scenario(model="sir", days=9, schedules={"beta": keys})
    warnings = run(scenario, runs=[]).attrs["warnings"]
    assert said in warnings if said else warnings == "[]"
    swept = scenario.replace({"schedules.beta": {"days": [1], "factors": [2]}})
    swept = swept.replace({"sweep.values": {"schedules.beta.days.0": [44256, 44270]}})
    assert "it begins on day 44256" in run(swept, runs=[]).attrs["warnings"]


FIRST_DAY = datetime.date(2021, 3, 13)
GROUPS = ["0-19", "20-64", "65+"]


@st.composite
def ways_of_saving(draw):
    """Gives a function that saves a table as people, Windows and spreadsheets do."""
    delimiter = draw(st.sampled_from(",;\t"))
    decimal = draw(st.sampled_from("." if delimiter == "," else ".,"))
    dates = draw(
        st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d-%b-%y", "%Y-%m-%d 00:00"])
    )
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1251"]))
    newline = draw(st.sampled_from(["\n", "\r\n"]))
    title = draw(st.sampled_from(["", "Generated for a test\n\n"]))
    heading = draw(st.sampled_from([str, str.upper, str.title]))
    quoting, is_workbook = draw(st.sampled_from([0, 1])), draw(st.integers(0, 4)) == 0
    is_reversed = draw(st.booleans())

    def save(table, name):
        table = (table[::-1] if is_reversed else table).rename(columns=heading)
        if is_workbook:
            table.to_excel(f"{name}.xlsx", index=False, startrow=2 * bool(title))
            return f"{name}.xlsx"
        options = {"decimal": decimal, "date_format": dates, "quoting": quoting}
        text = table.to_csv(index=False, sep=delimiter, lineterminator="\n", **options)
        with open(f"{name}.csv", "w", encoding=encoding, newline=newline) as file:
            file.write(title + text)
        return f"{name}.csv"

    return save


@pytest.mark.slow
@settings(max_examples=60)
@given(ways_of_saving(), st.integers(0, 1000), st.booleans())
def test_a_table_saved_in_any_form_reads_the_same(save, seed, has_blank_heading):
    rng = np.random.default_rng(seed)
    days, people = pd.date_range(FIRST_DAY, periods=9), rng.integers(1000, 9999, 3)
    rates, cases = rng.integers(1, 99, 9) / 100, rng.permutation(9) + 10
    contacts = rng.integers(1, 999, (3, 3)) / 100
    names = "" if has_blank_heading else "zone"
    zones = pd.DataFrame({names: ["Львів", "North end", "c"], "population": people})
    scenario = Scenario(
        model="sir",
        days=8,
        start=FIRST_DAY,
        zones={"table": save(zones, "zones")},
        ages={
            "table": save(pd.DataFrame({"age": GROUPS, "population": people}), "ages"),
            "contacts": save(
                pd.DataFrame(contacts, GROUPS, GROUPS).reset_index(names=""), "mixing"
            ),
        },
        schedules={"beta": {"file": save(pd.DataFrame({"date": days, "beta": rates}), "beta")}},
        fit={
            "data": save(pd.DataFrame({"date": days, "ill": cases}), "ill"),
            "observe": {"I": "ill"},
        },
    )
    problem = inside.problem_of(scenario)
    labels = problem.strata.labels
    by_zone, by_age = zones[names].tolist(), [labels["age"].index(x) for x in GROUPS]
    residents = problem.strata.residents[[labels["zone"].index(x) for x in by_zone]][:, by_age]
    np.testing.assert_allclose(residents, np.outer(people, people) / people.sum())
    np.testing.assert_array_equal(problem.strata.contacts[np.ix_(by_age, by_age)], contacts)
    np.testing.assert_array_equal(problem.fixed.tables["schedules.beta"], rates)
    assert problem.fixed["schedules.beta.first"] == 0
    data = data_of(scenario)
    assert (data.dates[0], data.observations.observed.tolist()) == (FIRST_DAY, cases.tolist())
