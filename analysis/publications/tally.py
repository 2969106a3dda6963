"""Counts over a stream of records. None of them grows with the number of records."""

import heapq
import math
import sqlite3
from collections import Counter
from itertools import combinations
from typing import Any, NamedTuple

from ...engine.common.errors import InputError
from .countries import countries_in, looks_like_an_affiliation
from .names import MAN, UNKNOWN, WOMAN, gender_of, is_alphabetical

ARTICLE = "journal-article"
# Larger teams are counted with this size.
LARGEST_TEAM = 10
MOST_CITED = 20
YEARS = range(1000, 2200)
TEAM_KINDS = ("a woman alone", "a man alone", "women only", "men only", "mixed", UNKNOWN)


class Author(NamedTuple):
    given: str
    surname: str
    affiliations: list[str]
    # Whether any of those is in the field that is meant for it.
    is_affiliated: bool


def _field(record: dict[str, Any], key: str, kind: Any, absent: Any) -> Any:
    if (value := record.get(key)) is None:
        return absent
    if not isinstance(value, kind):
        raise InputError(f"its {key} is {value!r:.60}, which is not what Crossref puts there")
    return value


def _author(entry: Any) -> Author:
    if not isinstance(entry, dict):
        raise InputError(f"one of its authors is {entry!r:.60}, and not a table with a name")
    given, surname, name = (_field(entry, key, str, "") for key in ("given", "family", "name"))
    listed = _field(entry, "affiliation", list, [])
    texts = [_field(x, "name", str, "") if isinstance(x, dict) else str(x) for x in listed]
    if looks_like_an_affiliation(typed := name or f"{given} {surname}"):
        return Author("", "", [*texts, typed], bool(listed))
    return Author(given, surname, texts, bool(listed))


def _year(record: dict[str, Any]) -> int | None:
    parts = _field(_field(record, "issued", dict, {}), "date-parts", list, [])
    first = parts[0][0] if parts and isinstance(parts[0], list) and parts[0] else None
    if first is not None and not (str(first).isdecimal() and int(first) in YEARS):
        raise InputError(f"its year is {first!r:.40}")
    return first and int(first)


class Tally:
    """Articles without a date have the year None."""

    def __init__(self, given_names: dict[str, str]) -> None:
        self._given_names = given_names
        # The DOIs go to a temporary file, which SQLite removes.
        self._seen = sqlite3.connect("")
        self._seen.execute("create table seen (doi blob primary key) without rowid")
        self.totals: Counter[str] = Counter()
        # By year and the name of a count.
        self.by_year: Counter[tuple[int | None, str]] = Counter()
        # By the size of the team and the name of a count.
        self.by_team: Counter[tuple[int, str]] = Counter()
        self.chance: dict[int, float] = {}
        self.countries: Counter[str] = Counter()
        self.links: Counter[tuple[str, ...]] = Counter()
        self.most_cited: list[tuple[int, str, str]] = []

    def close(self) -> None:
        self._seen.close()

    def add(self, record: dict[str, Any]) -> None:
        if "DOI" not in record and "type" not in record:
            raise InputError("this is no record of a work: it has neither a DOI nor a type")
        self.totals["works"] += 1
        doi = _field(record, "DOI", str, "").strip().lower()
        if (kind := _field(record, "type", str, None)) != ARTICLE:
            self.totals["of_other_types" if kind else "without_type"] += 1
        elif doi and not self._is_new(doi):
            self.totals["repeated"] += 1
        else:
            self._add_article(record, doi)

    def _is_new(self, doi: str) -> bool:
        key = doi.encode(errors="backslashreplace")
        return bool(self._seen.execute("insert or ignore into seen values (?)", [key]).rowcount)

    def _add_article(self, record: dict[str, Any], doi: str) -> None:
        year, authors = _year(record), [*map(_author, _field(record, "author", list, []))]
        citations, size = _field(record, "is-referenced-by-count", int, None), len(authors)
        countries = sorted(
            {x for one in authors for text in one.affiliations for x in countries_in(text)}
        )
        facts = {
            "journal_articles": True,
            "without_doi": not doi,
            "without_date": year is None,
            "with_authors": size,
            "single_author": size == 1,
            "with_affiliation": any(one.is_affiliated for one in authors),
            "with_country": countries,
            "with_several_countries": len(countries) > 1,
            "with_citation_count": citations is not None,
            "cited": (citations or 0) > 0,
        }
        team, surnames = min(size, LARGEST_TEAM), [one.surname for one in authors]
        if size > 1 and all(surnames):
            facts |= {"with_surnames": True, "alphabetical": is_alphabetical(surnames)}
            self.chance[team] = self.chance.get(team, 0) + 1 / math.factorial(min(size, 20))
        for name in (name for name, holds in facts.items() if holds):
            self.totals[name] += 1
            self.by_year[year, name] += 1
            self.by_team[team, name] += 1
        self.totals["authorships"] += size
        self.by_year[year, "authorships"] += size
        if size:
            self.by_year[year, f"team of {min(size, 4)}"] += 1
            self.by_year[year, self._team_kind(authors)] += 1
        self.countries.update(countries)
        self.links.update(combinations(countries, 2))
        if citations and (len(self.most_cited) < MOST_CITED or citations > self.most_cited[0][0]):
            titles = _field(record, "title", list | str, "") or [""]
            title = titles if isinstance(titles, str) else str(titles[0])
            doi, title = (x[:500].encode(errors="replace").decode() for x in (doi, title))
            heapq.heappush(self.most_cited, (citations, doi, title))
            if len(self.most_cited) > MOST_CITED:
                heapq.heappop(self.most_cited)

    def _team_kind(self, authors: list[Author]) -> str:
        """A team has one gender only if all its members have a guess."""
        guesses = set()
        for one in authors:
            guess, is_listed = gender_of(one.given, one.surname, self._given_names)
            guesses.add(guess)
            self.totals[guess] += 1
            self.totals["gender_by_given_name"] += is_listed
        if {WOMAN, MAN} <= guesses:
            return "mixed"
        return (
            UNKNOWN if UNKNOWN in guesses else TEAM_KINDS[2 * (len(authors) > 1) + (MAN in guesses)]
        )
