"""The study as text, and its parts as tables."""

import numpy as np
import pandas as pd
import xarray as xr

from ...engine.common.formatting import counted
from ...engine.common.printing import cell_text, say, say_rows, say_table
from .network import as_graph


def report(found: xr.Dataset) -> pd.DataFrame:
    def of(name: str, whole: str) -> str:
        count, total = found[name].item(), found[whole].item()
        return f"{count:,} of {total:,}" + (f" ({count / total:.1%})" if total else "")

    def law(name: str) -> str:
        exponent, error = (found[f"{name}_exponent{x}"].item() for x in ("", "_error"))
        return f"{name}s {exponent:.2f} ± {error:.2f}" if np.isfinite(exponent) else f"{name}s none"

    works, others, repeated = (found[x].item() for x in ("works", "of_other_types", "repeated"))
    years, genders = found["year"].values, found["gender_count"].to_series()
    links = int(found["degree"].sum()) // 2
    chance = found["alphabetical_by_chance"].item() / max(found["with_surnames"].item(), 1)
    team = cell_text(found["mean_team"].item(), "none")
    parts = f"in {counted(found['components'].item(), 'component')}"
    parts += f"; the largest has {found['largest_component'].item():,}"
    say_table(
        [
            ("works", f"{works:,}: {others:,} of other types, {repeated:,} repeated"),
            (
                "articles",
                f"{found['journal_articles'].item():,}"
                + (f", from {years[0]} to {years[-1]}" if len(years) else ""),
            ),
            ("with authors", f"{of('with_authors', 'journal_articles')}, {team} on average"),
            ("by one author", of("single_author", "with_authors")),
            ("with an affiliation", of("with_affiliation", "journal_articles")),
            ("with a known country", of("with_country", "journal_articles")),
            ("with several", of("with_several_countries", "with_country")),
            ("countries", f"{found.sizes['country']:,}, with {counted(links, 'link')}, {parts}"),
            ("power laws", f"{law('degree')}, {law('weight')}"),
            ("cited", of("cited", "with_citation_count")),
            (
                "alphabetical",
                f"{of('alphabetical', 'with_surnames')}; {chance:.1%} would be by chance",
            ),
            ("gender, guessed", ", ".join(f"{count:,} {name}" for name, count in genders.items())),
        ]
    )
    table = _table(found, found.attrs["part"] or "teams")
    if found.attrs["part"]:
        say()
        say_rows(table.reset_index().astype({"year": str} if table.index.name == "year" else {}))
    return table


def _table(found: xr.Dataset, part: str) -> pd.DataFrame:
    if part == "network":
        edges = as_graph(found).edges(data="weight")
        return pd.DataFrame(list(edges), columns=["source", "target", "weight"]).set_index("source")
    shuffles = [f"{x}_by_team" for x in ("cited", "shuffled", "shuffled_lower", "shuffled_upper")]
    names = {
        "teams": [
            "articles",
            "mean_authors",
            "collaborative_share",
            "country_share",
            "international_share",
            "cited_by_year",
            "shuffled_by_year",
        ],
        "countries": ["country_articles", "degree", "component"],
        "citations": ["team_articles", *shuffles],
        "most_cited": ["top_citations", "top_doi", "top_title"],
        "order": ["team_articles", "alphabetical_share", "alphabetical_chance"],
        "gender": ["authored_articles"],
    }[part]
    table = found[names].to_dataframe()
    if part in ("teams", "gender"):
        shares = found["team_share" if part == "teams" else "team_kind_share"]
        columns = {
            f"share: {name}": shares.values[:, n]
            for n, name in enumerate(shares[shares.dims[1]].values)
        }
        return table.assign(**columns)
    return table
