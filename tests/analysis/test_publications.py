"""The study of publications, on generated records whose answers are known, and on real ones."""

import gzip
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from epibatch.analysis import analyse, plot
from epibatch.analysis.publications import records
from epibatch.analysis.publications.countries import countries_in
from epibatch.analysis.publications.network import power_law
from epibatch.engine import InputError


def author(name, *places):
    given, family = name.split()
    return {"given": given, "family": family, "affiliation": [{"name": x} for x in places]}


def article(number, year, cited, *authors, **more):
    found = {
        "DOI": f"10.0000/generated.{number}",
        "type": "journal-article",
        "author": list(authors),
    }
    return found | {"issued": {"date-parts": [[year]]}, "is-referenced-by-count": cited} | more


WORKS = [
    article(1, 2020, 0, author("Olena Aa", "Lviv, Ukraine")),
    article(2, 2020, 3, author("A. Aaov", "Київ, Україна"), author("B. Ábova", "Kraków, Poland")),
    article(
        3,
        2020,
        9,
        author("Chad Jordan"),
        author("Olha Bb"),
        {"name": "A University, Kyiv, Ukraine"},
        title=["=1+1"],
    ),
    article(
        4,
        2021,
        0,
        *(author(f"Ігор {x}", "Lviv, Ukraine; Warsaw, Poland") for x in ("Гг", "Ґг", "Ії", "Кк")),
    ),
    article(5, 2021, 0, author("Olga Zz", "Lima, Peru"), author("Olena Cc", "Santiago, Chile")),
    article(6, 2021, 1),
    article(7, None, 0, author("X. Xx", "University of New Mexico")),
    article(2, 2020, 3, DOI="10.0000/GENERATED.2"),
    article(8, 2020, 5, type="book"),
]
LINES = "\n".join(map(json.dumps, WORKS))
NAMES = "name,gender,spellings\nОлена,f,Olena\nОльга,F,Olha Olga\nІгор,male,Ihor"


def studied(path, **settings):
    return analyse(path, kind="publications", settings=settings)


def test_every_measure_is_as_constructed(write):
    found = studied(write("w.jsonl", LINES), names=write("names.csv", NAMES))
    wanted = {
        "works": 9,
        "journal_articles": 7,
        "repeated": 1,
        "without_date": 1,
        "with_authors": 6,
        "with_affiliation": 5,
        "with_country": 6,
        "with_several_countries": 3,
        "cited": 3,
        "mean_team": 13 / 6,
        "articles": [3, 3],
        "mean_authors": [2, 3],
        "collaborative_share": [2 / 3, 1],
        "team_share": [[1 / 3, 1 / 3, 1 / 3, 0], [0, 0.5, 0, 0.5]],
        "country_share": [1, 2 / 3],
        "international_share": [1 / 3, 1],
        "components": 3,
        "cited_by_year": [2 / 3, 1 / 3],
        "gender_count": [5, 5, 3],
        "team_kind_count": [[1, 0, 0, 0, 1, 1], [0, 0, 1, 1, 0, 0]],
        "alphabetical_by_chance": 1 + 1 / 24,
    }
    for name, value in wanted.items():
        np.testing.assert_allclose(found[name], value, err_msg=name)
    np.testing.assert_allclose(found["cited_by_team"][:4], [0, 0.5, 1, 0])
    np.testing.assert_allclose(found["alphabetical_share"][:4], [np.nan, 0.5, np.nan, 1])
    assert found["shared_articles"].sel(country="Ukraine", partner="Poland") == 2
    assert found["country"].values.tolist() == [
        "Ukraine",
        "Poland",
        "Chile",
        "Peru",
        "United States",
    ]
    bare = studied("w.jsonl")
    assert bare["gender_count"].values.tolist() == [1, 1, 11]
    for words in (
        "11 of 13 remain unknown",
        "1 have no date",
        "1 have no authors",
        "2 have no affil",
    ):
        assert words in bare.attrs["warnings"]


def test_shuffles_are_those_of_a_plain_permutation(write):
    rng = np.random.default_rng(1)
    sizes, cited = rng.integers(1, 4, 900), rng.random(900) < 0.3
    works = [
        article(n, 2020, int(c), *[author("A B")] * s)
        for n, (s, c) in enumerate(zip(sizes, cited, strict=True))
    ]
    found = studied(write("w.json", json.dumps(works))).sel(team=1)
    plain = [rng.permutation(cited)[sizes == 1].mean() for _ in range(3000)]
    ours = [found[f"shuffled{x}_by_team"] for x in ("_lower", "", "_upper")]
    np.testing.assert_allclose(ours, np.quantile(plain, [0.05, 0.5, 0.95]), atol=0.012)


def test_a_power_law_is_recovered():
    exponent, error = power_law(np.random.default_rng(0).zipf(2.3, 20_000))
    assert abs(exponent - 2.3) < 3 * error < 0.04


@pytest.mark.parametrize(
    ("text", "codes"),
    [
        ("Emory University, Atlanta, Georgia", "US"),
        ("Georgia Institute of Technology", "US"),
        ("A College, Smalltown, Georgia 30000, USA", "US"),
        ("A College, Smalltown, Georgia", ""),
        ("Tbilisi State University, Georgia", "GE"),
        ("Albuquerque, New Mexico", "US"),
        ("UNAM, Ciudad de México, México", "MX"),
        ("Princeton, New Jersey", "US"),
        ("Indiana University", "US"),
        ("Lebanon, NH 03756", "US"),
        ("University of New South Wales", "AU"),
        ("Belfast, Northern Ireland", "GB"),
        ("China Medical University Taichung Taiwan", "TW"),
        ("Kowloon, Hong Kong, China", "HK"),
        ("Port Moresby, Papua New Guinea", "PG"),
        ("Niamey, Niger and Lagos, Nigeria", "NE NG"),
        ("Seoul 151-742, Korea, Republic of", "KR"),
        ("Perth, WA 6009, Australia", "AU"),
        ("Інститут фізики НАН України", "UA"),
        ("Варшава, Польща", "PL"),
    ],
)
def test_a_country_is_found_and_a_state_is_not_taken_for_one(text, codes):
    assert sorted(countries_in(text)) == codes.split()


@pytest.mark.parametrize("piece", [64, records.PIECE])
def test_each_way_of_saving_gives_the_same(write, monkeypatch, piece):
    wanted = studied(write("w.jsonl", LINES))
    monkeypatch.setattr(records, "PIECE", piece)
    reply = {"status": "ok", "message": {"facets": {}, "items": WORKS, "query": {"start-index": 0}}}
    forms = {
        "list.json": json.dumps(WORKS, indent=2, ensure_ascii=False).encode("utf-16"),
        "reply.json": json.dumps(reply, indent=1),
        "dump.json.gz": gzip.compress(json.dumps({"items": WORKS}).encode()),
        "singles.jsonl": "\r\n\r\n".join(json.dumps({"status": "ok", "message": x}) for x in WORKS),
    }
    for number, work in enumerate(WORKS):
        write(f"folder/{number}.json", json.dumps(work))
    for path in [*map(write, forms, forms.values()), "folder", "w.jsonl"]:
        xr.testing.assert_equal(studied(path), wanted)


@pytest.mark.parametrize(
    ("third", "message"),
    [
        (json.dumps(WORKS[0])[:-20], "line 3: not valid JSON"),
        (json.dumps(WORKS[0])[:-1], "line 3: not valid JSON"),
        ("17", "line 3: this is no record"),
        (json.dumps(article(9, 2020, 0, author="nobody")), "line 3: its author is 'nobody'"),
        (json.dumps(article(9, 20200, 0)), "line 3: its year is 20200"),
        ('{"status": "failed", "message": []}', "line 3: this reply of Crossref has the status"),
        ('{"DOI": ' + "[" * 100_000, "line 3: it is nested"),
        ('{"message": ' * 100_000, "it is nested"),
        ('{"DOI": "' + "x" * 21_000_000 + '"}', "line 3: a record may have 20,000,000 characters"),
    ],
    ids=range(9),
)
def test_a_broken_record_is_named_by_its_file_and_line(write, third, message):
    lines = LINES.splitlines()
    write("folder/b.jsonl", "\n".join([*lines[:2], third, *lines[2:]]))
    with pytest.raises(InputError, match=f"b.jsonl: {message}"):
        studied("folder")


@pytest.mark.slow
def test_the_command_writes_tables_figures_and_a_network_that_runs(write, cli):
    words = "analyse", write("w.jsonl", LINES), "--kind", "publications"
    assert cli(*words, "--show", "most_cited", "-o", "top.csv").code == 0
    assert pd.read_csv("top.csv")["top_title"][0] == "'=1+1"
    write("s.toml", 'model = "sir"\nengine = "network"\ndays = 5')
    for flags, nodes in ((("-o", "n.graphml"), 5), (("--show", "network", "-o", "n.csv"), 4)):
        assert cli(*words, *flags).code == 0
        said = cli("check", "s.toml", "--set", f"network.file={flags[-1]}").out
        assert f"{nodes} nodes and 2 edges, undirected, with weights of 3 in all" in said
    for part in ("teams", "countries", "citations", "order", "gender"):
        assert cli(*words, "--show", part).code == 0
    assert len(plot(studied("w.jsonl"), "all.png").axes) == 12
    assert plot(studied(write("one.jsonl", json.dumps(article(1, None, 0)))), "one.png").axes


def test_the_reference_figures_are_met(reference_data):
    found = studied(reference_data / "crossref_works.jsonl.gz")
    names = "works journal_articles with_authors single_author with_affiliation cited"
    assert [found[name] for name in names.split()] == [1281, 1055, 925, 260, 379, 608]
    assert found["mean_team"] == pytest.approx(3.728, abs=5e-4)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux reports it")
def test_a_million_records_take_no_more_memory_than_a_tenth_of_them():
    line = json.dumps(article("#", 2020, 1, author("A B", "School #, Lviv, Ukraine")))
    for count in (10**5, 10**6):
        with gzip.open(f"{count}.jsonl.gz", "wt", compresslevel=1) as file:
            file.writelines(f"{line.replace('#', str(number))}\n" for number in range(count))
    program = """
import re
from epibatch.analysis import analyse
for count in (10**5, 10**6):
    assert analyse(f"{count}.jsonl.gz")["articles"].item() == count
    print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    few, many = map(int, done.stdout.split())
    assert (many - few) * 1024 < 1e7
