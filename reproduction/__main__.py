"""Run every experiment, and write docs/reference/reproduction.md and its figures."""

import sys
import warnings
from collections import Counter

from epibatch.engine import EpibatchWarning
from epibatch.engine.common import hardware
from epibatch.engine.common.files import data_folder

from . import collective, contacts, hubs, kuryliak, lviv, mixed, plans, series, thresholds, zones
from .page import CLOSE, ROOT, Page

# By source: each experiment's title, its function, and the public data that it reads.
EXPERIMENTS = {
    "Lviv and Ukraine": [
        ("The wave as it was reported", lviv.reported, ["lviv_city.csv"]),
        ("Scenarios over 124 zones", lviv.scenarios, ["lviv_city.csv"]),
        ("Constant parameters", lviv.constant, ["lviv_city.csv"]),
        ("A changing transmission rate", lviv.changing, ["lviv_city.csv"]),
        ("Backtest", lviv.backtested, ["lviv_city.csv"]),
        ("The regions together", lviv.regions, lviv.REGIONAL_FILES),
    ],
    "The forecast hubs": [
        ("COVID-19 in Europe", hubs.covid, hubs.COVID_FILES),
        ("Influenza in the United States", hubs.influenza, hubs.FLU_FILES),
        ("Nowcasts in Germany", hubs.nowcasts, [hubs.TRIANGLE]),
    ],
    "Axes": [("One variant replaces another", mixed.variants, mixed.VARIANT_FILES)],
    "Plans": [
        ("The cap of Miclo, Spiro and Weibull 2022", plans.known, []),
        ("A plan for Lviv", plans.lviv, ["lviv_city.csv"]),
        ("A limited supply of vaccine", plans.vaccine, plans.AGE_FILES),
    ],
    "Ilnytskyi et al. 2021": [
        ("Quarantine in SEIRS-1", mixed.quarantine, []),
        ("Shrinking thresholds and growing testing", mixed.later_waves, []),
        ("The first peak of SEIRS-2", mixed.first_peak, []),
        ("Vaccination and the first peak", mixed.vaccinated_peak, []),
        ("Vaccination against quarantine", contacts.vaccination, []),
        ("Thresholds on a lattice", thresholds.full_lattice, []),
        ("A lattice with immune sites", thresholds.diluted_lattice, []),
        ("Vaccinating a network", contacts.percolation, []),
        ("Epidemics on a vaccinated network", thresholds.vaccinated_graph, []),
        ("Two zones", zones.two_zones, []),
        ("A city of zones", zones.city, []),
        ("Spins", collective.spins, []),
        ("Publications", collective.publications, [collective.WORKS]),
        ("The concept network", collective.concepts, []),
    ],
    "Kuryliak et al. 2021": [
        ("Three kinds of graph", kuryliak.graphs, []),
        ("More links", kuryliak.more_links, []),
        ("The peak against infectivity", kuryliak.peaks, []),
        ("The critical share", kuryliak.critical_share, []),
    ],
    "Liapina 2023": [("Wartime SEIRD", mixed.wartime, [])],
    "Salo 2021": [
        ("Eleven compartments", mixed.eleven, []),
        ("Conflict migration", mixed.migration, []),
    ],
    "Soukhovolsky and Kovalev 2020": [
        ("The critical count", series.critical_counts, [series.WORLD, series.STATES]),
        ("The spread", series.spread, [series.WORLD, series.STATES]),
        ("Autoregressions", series.autoregressions, [series.WORLD]),
    ],
}


def main() -> None:
    # The page says what matters of them.
    warnings.filterwarnings("ignore", category=EpibatchWarning)
    body, top = Page(ROOT / "docs"), Page(ROOT / "docs")
    for source, experiments in EXPERIMENTS.items():
        body.heading(source, 2)
        for title, experiment, files in experiments:
            body.heading(title, 3)
            missing = ", ".join(f"`{x}`" for x in files if not (data_folder() / x).exists())
            print(f"{source}: {title}{f' is left out for lack of {missing}' * bool(missing)}")
            sys.stdout.flush()
            body.say(f"Not run: the data folder lacks {missing}.") if missing else experiment(body)
    counts = Counter(verdict.strip("*") for verdict in body.verdicts)
    values = counts["agrees"] + counts["close"] + counts["differs"]
    top.heading("The papers, reproduced", 1)
    top.say(
        "`make reproduce` computes every result on this page from the shipped examples, and "
        "writes the page. Only the published values are copied, from the "
        "[sources](sources.md). Where a print is wrong, "
        "epibatch follows the corrected form."
    )
    top.say(
        f"Of {values} values, {counts['agrees']} *agree* to the last printed digit, "
        f"{counts['close']} are *close*, within {CLOSE:.0%}, and {counts['differs']} *differ*. "
        "In a grid, the printed value is in brackets, and one that differs is bold. Of the "
        f"findings in words, {counts['holds']} *hold* and {counts['fails']} *fail*. "
        f"Times include compiling, on {hardware.cores()} cores with the device "
        f"`{hardware.device_name()}`."
    )
    (path := ROOT / "docs/reference/reproduction.md").write_text(
        "\n\n".join(top.parts + body.parts) + "\n"
    )
    print(f"Wrote {path.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
