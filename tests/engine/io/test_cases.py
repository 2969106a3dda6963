"""Case tables: their layouts, their blemishes, and the published ones."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from epibatch.engine import InputError, Scenario
from epibatch.engine.io.case_tables.cases import Cases
from epibatch.engine.io.inputs import Inputs
from epibatch.engine.schema.files import CasesSpec
from inside import strata_of


def cases(path, column="n", running=True, zones=None, **keys):
    spec = CasesSpec(**keys)
    with Inputs(Path, {}).open(str(path)) as source:
        found = Cases(source.table(spec.where), spec, zones)
        values = found.counts(column, running).values
    return pd.DataFrame(values, found.dates.astype(str), found.zones), found.warnings


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("date,z,n\n2021-02-16,b,4\n2021-02-15,a,1\n2021-02-16,a,2\n2021-02-15,b,3", {"zone": "z"}),
        ("place,Lat,2/15/21,2/16/21\nb,50.1,3,4\na,49.8,1,2", {"zone": "place"}),
        ("Дата;B;a\n15.02.2021;3;1\n16.02.2021;4;2", {"zone": "columns"}),
        (
            "p,sex,2/15/21,2/16/21\na,f,1,1\na,m,0,1\nb,f,3,4\nc,f,9,9\nb,?,5,5",
            {"zone": "p", "sum_rows": True, "exclude_zones": ["c"], "where": {"sex": ["f", "m"]}},
        ),
    ],
    ids=["long", "a column per date", "a column per zone", "filtered and summed"],
)
def test_every_layout_gives_the_same_counts(write, text, keys):
    found, _ = cases(write("c.csv", text), zones=["a", "b"], **keys)
    assert found.to_dict("index") == {
        "2021-02-15": {"a": 1, "b": 3},
        "2021-02-16": {"a": 2, "b": 4},
    }


def series(*values):
    return "date,n\n" + "\n".join(f"2021-03-{day:02},{x}" for day, x in enumerate(values, 1))


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (series(1, 2) + "\n2021-03-01,5", {}, "row 4 repeats the date '2021-03-01' of row 2"),
        (series(1, -2, 3), {}, "row 3, column 'n': '-2' is negative"),
        (series(1, 5, 4), {}, r"row 4.* is below the total before it.*exclude = \[2021-03-03\]"),
        (series(900, 910, 920, 1860, 940, 950), {}, "row 5.* on 2021-03-04 is a spike"),
        (series(1, 2), {"exclude": ["2021-04-01"]}, "the table has no date 2021-04-01"),
        (series(1, 2), {"where": {"n": 7}}, "no row has n = '7'"),
        ("z,1/22/20,1/23/20\n,,\n,1,2\na,1,2", {"zone": "z"}, "row 3: the zone has no name"),
        ("z,1/22/20,1/23/20\na,1,2\nTotal,3,4\nb,2,2", {"zone": "z"}, "row 3: this is a total"),
    ],
    ids=range(8),
)
def test_a_blemish_names_its_row(write, text, keys, message):
    with pytest.raises(InputError, match=message):
        cases(write("c.csv", text), **keys)


def test_nothing_is_repaired_unasked(write):
    path = write("c.csv", series(900, 910, 920, 1860, 940, 950))
    kept, warnings = cases(path, allow_falls=True)
    assert (kept.iloc[3, 0], "is a spike" in warnings[0]) == (1860, True)
    without, warnings = cases(path, exclude=["2021-03-04"])
    np.testing.assert_array_equal(without[""], [900, 910, 920, np.nan, 940, 950])
    assert warnings == []


def test_the_blemishes_of_the_lviv_table_are_found(reference_data):
    path = reference_data / "lviv_city.csv"
    with pytest.raises(InputError, match="on 2020-12-05 is a spike"):
        cases(path, "confirmed")
    with pytest.raises(InputError, match="on 2021-09-06 is below the total"):
        cases(path, "confirmed", exclude=["2020-12-05"])
    assert "on 2020-12-05 is a spike" in cases(path, "active", running=False)[1][0]


def test_the_published_tables_load_as_they_are(reference_data):
    def plain(name):
        return pd.read_csv(reference_data / name, dtype={"fips": str})

    regions, _ = cases(
        reference_data / "ukraine_oblasts.csv", "deaths", zone="zone", allow_falls=True
    )
    assert (
        regions.sum().to_dict()
        == plain("ukraine_oblasts.csv").groupby("zone")["deaths"].sum().to_dict()
    )

    keys = {"zone": "Country/Region", "sum_rows": True, "allow_falls": True}
    world, _ = cases(reference_data / "jhu_confirmed_global.csv", **keys)
    expected = plain("jhu_confirmed_global.csv").groupby("Country/Region")["4/15/20"].sum()
    assert world.loc["2020-04-15"].to_dict() == expected.to_dict()

    times = plain("us_states_cases.csv")
    zones = strata_of(Scenario(model="sir", zones={"table": "us_zones.csv"})).labels["zone"]
    keys = {"zone": "{fips}000", "exclude_zones": sorted({*(times["fips"] + "000")} - {*zones})}
    states, _ = cases(
        reference_data / "us_states_cases.csv", "cases", zones=zones, allow_falls=True, **keys
    )
    assert states["01000"].sum() == times.query("state == 'Alabama'")["cases"].sum()


def test_the_ministrys_daily_layout(reference_data, write):
    header = (reference_data / "nhsu_dynamics_header.csv").read_text().strip()
    rows = [
        ("15", "Львівська", 2),
        ("15", "Львівська", 3),
        ("15", "Дніпропетровська", 50),
        ("16", "Львівська", 7),
    ]
    made = [
        {
            "zvit_date": f"2021-02-{day}",
            "registration_area": area,
            "registration_settlement": "Львів",
            "new_confirm": n,
        }
        for day, area, n in rows
    ]
    pd.DataFrame(made, columns=header.split(",")).fillna(0).to_csv("daily.zip", index=False)
    where = {"registration_area": "Львівська", "registration_settlement": "Львів"}
    assert cases("daily.zip", "new_confirm", False, where=where, sum_rows=True)[0][""].tolist() == [
        5,
        7,
    ]
