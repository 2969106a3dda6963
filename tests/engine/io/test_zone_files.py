"""Reading zones and mobility, and generating mobility."""

import json

import numpy as np
import oracles
import pytest
from epibatch.engine import InputError, Scenario
from epibatch.engine.io.geojson import rings
from inside import strata_of

ZONES = "zone,population,x,y\nА,100,0,0\nБ,200,3,0\n007,400,0,4\n"
SHARES = [[0.7, 0.1, 0.2], [0, 1, 0], [0.25, 0, 0.75]]


def strata(write, mobility=None, zones=ZONES, name="zones.csv", **options):
    write(name, zones)
    if isinstance(mobility, str):
        write("trips.csv", mobility)
        mobility = {"file": "trips.csv"} | options
    return strata_of(Scenario(model="sir", zones={"table": name, "mobility": mobility}))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("ori,dest,amount\n007,А,100\nА,Б,10\nА,007,20", {}),
        ("n;to;from\n100;А;007\n10;Б;А\n20;007;А\n30;А;А", {}),
        ("a,b,share\n007,А,0.25\nА,Б,0.1\nА,007,0.2", {}),
        (",007,А,Б\nБ,0,0,1\nА,0.2,0.7,0.1\n007,0.75,0.25,0", {}),
        ("zone,А,Б,007\nА,0,10,20\nБ,0,0,0\n007,100,0,0", {}),
        ("А,Б,007,zone,Remarks\n0,10,20,А,seen\n0,0,0,Б,\n100,0,0,007,", {}),
        ("from,to,n,Примітка\n007,а,100,так\nА,б,10,\nА,007,20,", {}),
        ("zone,А,Б,007\nА,700,100,200\nБ,0,5,0\n007,1,0,3", {"units": "weights"}),
    ],
    ids=[
        "rows",
        "reordered",
        "shares",
        "matrix of shares",
        "matrix of people",
        "names last",
        "remarks",
        "weights",
    ],
)
def test_every_form_gives_the_same_matrix(write, text, options):
    np.testing.assert_allclose(strata(write, text, **options).commuting.trips.shares, SHARES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("o,d,n\nА,Б,60\nА,007,41", "zone 'А' has 101 commuters but 100 residents"),
        ("o,d,n\nА,Б,5\nА,7,5", "row 3: unknown zone '7'"),
        ("o,d,n\nА,Б,5\nБ,А,5\nА,Б,6", "row 4 repeats the pair 'А → Б' of row 2"),
        ("o,d,n\nА,Б,5\nБ,А,-5", "row 3, column 'n': '-5' is a negative flow"),
        ("А,Б,5\nБ,А,5", "header"),
        ("o,d,n\nА,Б,1", "could be people or shares"),
        (",А,Б,007\nА,.5,.1,.1\nБ,0,1,0\n007,0,0,1", "shares of zone 'А' add up to 0.7"),
        (",А,Б,007\nА,0,5,5\nБ,0,0,0", "no row for zone '007'"),
        (",А,Б,Б\nА,0,5,5\nБ,0,0,0\n007,0,0,0", "repeats the zone 'Б'"),
        ("0.7,0.1,0.2\n0,1,0\n0.25,0,0.75", "unknown zone '0'"),
    ],
)
def test_a_fault_in_mobility_names_the_zone_or_row(write, text, message):
    with pytest.raises(InputError, match=message):
        strata(write, text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ZONES + "Б,5,9,9", "row 5 repeats the zone 'Б' of row 3"),
        (ZONES + "В,-5,9,9", "row 5, column 'population': '-5' is negative"),
        (ZONES + "Total,700,0,0\nВ,5,1,1", "totals row"),
        (ZONES + "В,5,3,0", "zones 'Б' and 'В' have the same centre"),
        ("zone,population\nА,1\nБ,2", "needs the zones' places"),
    ],
)
def test_a_fault_in_the_zones_names_the_zone_or_row(write, text, message):
    with pytest.raises(InputError, match=message):
        strata(write, {"generator": "gravity"}, text)


def test_gravity_and_radiation_follow_their_formulas(write):
    rng = np.random.default_rng(3)
    # Whole coordinates put some zones at equal distances.
    places, people = np.argwhere(np.ones((3, 4))), rng.integers(10, 99, 12)
    rows = [f"z{i},{people[i]},{x},{y}" for i, (x, y) in enumerate(places)]
    distance = np.linalg.norm(places[:, None] - places, axis=2)

    def gravity(i, j):
        return people[j] / distance[i, j] ** 1.5

    def radiation(i, j):
        nearer = people[distance[i] < distance[i, j]].sum()
        return people[i] * people[j] / (nearer * (nearer + people[j]))

    for law, options in ((gravity, {"exponent": 1.5}), (radiation, {})):
        mobility = {"generator": law.__name__, "stay_home": 0.6} | options
        made = strata(write, mobility, "\n".join(["zone,population,x,y", *rows]))
        weights = np.array([[0 if i == j else law(i, j) for j in range(12)] for i in range(12)])
        expected = 0.4 * weights / weights.sum(1, keepdims=True) + 0.6 * np.eye(12)
        np.testing.assert_allclose(made.commuting.trips.shares, expected)
        assert "not measured" in made.notes[0]


def test_distances_on_the_globe_shrink_towards_the_pole(write):
    zones = "zone,population,latitude,longitude\nhere,1,60,0\neast,1,60,0.2\nnorth,1,60.1,0"
    shares = strata(write, {"generator": "gravity"}, zones).commuting.trips.shares[0]
    assert shares[1] == pytest.approx(shares[2], rel=1e-4)


def geojson(*features):
    listed = [{"properties": {"zone": z, "population": n}, "geometry": g} for z, n, g in features]
    return json.dumps({"features": listed})


def test_a_centre_is_the_centroid_whichever_way_the_rings_turn(write):
    outer, hole = [[0, 0], [0, 4], [4, 4], [4, 0], [0, 0]], [[0, 0], [0, 2], [2, 2], [2, 0], [0, 0]]
    shape = {"type": "Polygon", "coordinates": [outer, hole]}
    zones = strata(write, None, geojson(("А", 5, shape)), "z.geojson").zones
    np.testing.assert_allclose(zones.centres, [[7 / 3, 7 / 3]])
    for features, message in [
        ([("А", 5, shape), ("А", 6, shape)], "feature 2 repeats the zone 'А'"),
        ([("А", "many", shape)], "zone 'А': population = 'many' is not a number"),
        ([("А", 5, shape), ("Б", 5, {"type": "Polygon"})], "zone 'Б': the geometry"),
    ]:
        with pytest.raises(InputError, match=message):
            strata(write, None, geojson(*features), "z.geojson")


def test_each_zone_can_have_its_own_ages(write):
    write("zones.csv", "zone,population,a,b,c\nА,100,1,1,2\nБ,60,2,0,1")
    ages = {
        "columns": {"young": "a", "old": ["b", "c"]},
        "contacts": [[2, 0], [0, 4]],
        "normalise": True,
    }
    made = strata_of(Scenario(model="sir", zones={"table": "zones.csv"}, ages=ages))
    np.testing.assert_allclose(made.residents, [[25, 75], [40, 20]])
    np.testing.assert_allclose(made.contacts, [[0.5, 0], [0, 1]])


def test_the_reference_files_load_as_they_are(reference_data):
    lviv, states, ages = (
        strata_of(Scenario.load(oracles.EXAMPLES / f"{name}.toml"))
        for name in ("lviv_districts", "us_states", "ukraine_ages")
    )
    assert lviv.residents.sum() == 718_186
    assert "01000" in states.labels["zone"]
    np.testing.assert_allclose(states.commuting.trips.shares.sum(1), np.ones(51))
    assert ages.residents.sum() == pytest.approx(43.73e6, rel=1e-3)


def test_outlines_may_come_from_a_file_that_spells_names_otherwise(reference_data):
    outlines = {"file": "ukraine_oblasts.geojson", "name_column": "region"}
    scenario = Scenario(
        model="sir", zones={"table": "ukraine_oblast_zones.csv", "outlines": outlines}
    )
    with pytest.raises(InputError, match=r"Did you mean 'Вінницька область'.*`pattern`"):
        strata_of(scenario)
    made = strata_of(scenario.replace({"zones.outlines.pattern": "{} область"}))
    assert ("no outline", "м. Київ: drawn as dots") in made.summary
    for outline, place in zip(made.zones.outlines[:-1], made.zones.centres, strict=False):
        corners = np.concatenate(rings(json.loads(outline)))
        assert (corners.min(0) < place).all()
        assert (place < corners.max(0)).all()
