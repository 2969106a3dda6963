"""From files of records to the study's dataset."""

from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from pydantic import Field

from ...engine.common.errors import InputError, located, unknown
from ...engine.common.files import find_input
from ...engine.common.formatting import counted
from ...engine.io.inputs import Inputs
from ...engine.io.objects import as_file
from ...engine.schema.section import Section, is_labelled, plain, validate
from ...engine.store.attributes import as_attributes
from . import network
from .names import MAN, UNKNOWN, WOMAN, read_given_names
from .records import files_of, records_in
from .tally import LARGEST_TEAM, TEAM_KINDS, Tally

PARTS = ("teams", "countries", "network", "citations", "most_cited", "order", "gender")
SHUFFLES = 100
TOTALS = (
    *("works", "journal_articles", "of_other_types", "without_type", "repeated", "without_doi"),
    *("without_date", "with_authors", "authorships", "single_author", "with_affiliation"),
    *("with_country", "with_several_countries", "with_citation_count", "cited", "with_surnames"),
    *("alphabetical", "gender_by_given_name"),
)


class Settings(Section):
    names: str | None = None
    seed: int = Field(default=0, ge=0)


def study(path: Path, given: Mapping[str, Any], part: str | None) -> xr.Dataset:
    """`part` says which table and figure the result stands for."""
    if part not in (None, *PARTS):
        raise unknown("part of the study", str(part), PARTS)
    document = {key: str(as_file(x)) if is_labelled(x) else x for key, x in plain(given).items()}
    settings, inputs = validate(Settings, document), Inputs(lambda x: find_input(x, Path()), {})
    known = {}
    if settings.names:
        with inputs.open(settings.names) as source:
            known = read_given_names(source.table())
    files, others = files_of(path)
    with closing(Tally(known)) as tally:
        for name, file in files.items():
            with located(name):
                for line, record in records_in(file):
                    try:
                        tally.add(record)
                    except InputError as error:
                        raise InputError(f"line {line}: {error}") from None
    if not tally.totals["journal_articles"]:
        raise InputError(
            f"{path}: it has {counted(tally.totals['works'], 'work')}, and no journal article"
        )
    warnings = [*inputs.warnings, *_on_gaps(tally, bool(known))]
    warnings += [f"Left out as no records: {', '.join(others):.200}."] * bool(others)
    found = _as_dataset(tally, np.random.default_rng(settings.seed))
    about = {"title": f"Journal articles in {path.name}", "part": part or ""}
    return found.assign_attrs(about | as_attributes(warnings=warnings))


def _on_gaps(tally: Tally, has_names: bool) -> list[str]:
    totals, articles = tally.totals, tally.totals["journal_articles"]
    gaps = {
        "no DOI, so repeats among them go unnoticed": totals["without_doi"],
        "no date, and count only in the totals": totals["without_date"],
        "no authors, and are left out of the figures on teams": articles - totals["with_authors"],
        "no affiliation": articles - totals["with_affiliation"],
        "no count of citations, and are left out of those figures": articles
        - totals["with_citation_count"],
    }
    warnings = [
        f"Of the {articles:,} articles, {n:,} have {what}." for what, n in gaps.items() if n
    ]
    if totals["without_type"]:
        warnings.append(f"Left out {counted(totals['without_type'], 'work')} without a type.")
    if not has_names:
        warnings.append(
            "No list of given names was given, so gender is guessed from surnames, and "
            f"{totals[UNKNOWN]:,} of {totals['authorships']:,} remain unknown. "
            "Give one with `names`."
        )
    return warnings


def _ratio(above: Any, below: Any) -> np.ndarray:
    return above / np.where(np.asarray(below) > 0, below, np.nan)


def _against_shuffles(
    cited: np.ndarray, known: np.ndarray, tally: Tally, rng: np.random.Generator
) -> list[np.ndarray]:
    """The share cited in each group; and its mean, 5% and 95% when the counts are shuffled.

    A shuffle deals the cited articles out over the groups, which is a hypergeometric draw.
    """
    groups = [*known, tally.totals["with_citation_count"] - known.sum()]
    shuffled = rng.multivariate_hypergeometric(groups, tally.totals["cited"], SHUFFLES)[:, :-1]
    counts = cited, shuffled.mean(0), *np.quantile(shuffled, [0.05, 0.95], axis=0)
    return [_ratio(x, known) for x in counts]


def _as_dataset(tally: Tally, rng: np.random.Generator) -> xr.Dataset:
    years, totals = sorted({year for year, _ in tally.by_year if year}), tally.totals
    teams = list(range(1, LARGEST_TEAM + 1))

    def yearly(*names: str) -> np.ndarray:
        found = np.array([[tally.by_year[year, x] for x in names] for year in years], int)
        return found.reshape(len(years), *[len(names)] * (len(names) > 1))

    def by_team(name: str) -> np.ndarray:
        return np.array([tally.by_team[team, name] for team in teams])

    authored, kinds = yearly("with_authors"), yearly(*TEAM_KINDS)
    chance = np.array([tally.chance.get(team, 0) for team in teams])
    variables: dict[str, Any] = {name: totals[name] for name in TOTALS}
    variables |= {
        "mean_team": _ratio(totals["authorships"], totals["with_authors"]),
        "articles": ("year", yearly("journal_articles")),
        "authored_articles": ("year", authored),
        "mean_authors": ("year", _ratio(yearly("authorships"), authored)),
        "collaborative_share": ("year", _ratio(authored - yearly("single_author"), authored)),
        "team_share": (
            ("year", "authors"),
            _ratio(yearly(*(f"team of {n}" for n in (1, 2, 3, 4))), authored[:, None]),
        ),
        "country_share": ("year", _ratio(yearly("with_country"), yearly("journal_articles"))),
        "international_share": (
            "year",
            _ratio(yearly("with_several_countries"), yearly("with_country")),
        ),
        "team_articles": ("team", by_team("journal_articles")),
        "alphabetical_share": ("team", _ratio(by_team("alphabetical"), by_team("with_surnames"))),
        "alphabetical_chance": ("team", _ratio(chance, by_team("with_surnames"))),
        "alphabetical_by_chance": chance.sum(),
        "gender_count": ("gender", [totals[x] for x in (WOMAN, MAN, UNKNOWN)]),
        "team_kind_count": (("year", "team_kind"), kinds),
        "team_kind_share": (("year", "team_kind"), _ratio(kinds, authored[:, None])),
    }
    for dim, counts in (("year", yearly), ("team", by_team)):
        shares = _against_shuffles(counts("cited"), counts("with_citation_count"), tally, rng)
        for name, share in zip(
            ("cited", "shuffled", "shuffled_lower", "shuffled_upper"), shares, strict=True
        ):
            variables[f"{name}_by_{dim}"] = dim, share
    ranked = sorted(tally.most_cited, reverse=True)
    for place, (name, kind) in enumerate((("citations", int), ("doi", object), ("title", object))):
        variables[f"top_{name}"] = "rank", np.array([one[place] for one in ranked], kind)
    labels = {
        "authors": ["1", "2", "3", "4 or more"],
        "gender": [WOMAN, MAN, UNKNOWN],
        "team_kind": TEAM_KINDS,
    }
    coordinates = {dim: np.array(names, object) for dim, names in labels.items()}
    coordinates |= {"year": np.array(years, int), "team": teams, "rank": 1 + np.arange(len(ranked))}
    return xr.Dataset(variables, coordinates).assign(network.measured(tally.countries, tally.links))
