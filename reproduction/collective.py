"""Spins, and the growth of a network of concepts."""

import time

import numpy as np
import pandas as pd
from epibatch.analysis import analyse
from epibatch.engine import run
from epibatch.engine.common.files import data_folder
from scipy import stats

from .page import Claim, Page, example, number

# Table 5.1's row for growth by blocks: each measure's title, its printed value and its unit.
TABLE_5_1 = {
    "nodes": ("Nodes", "11,554", 1),
    "edges": ("Links, millions", "1.50", 1e6),
    "mean_degree": ("Mean degree", "260", 1),
    "degree_deviation": ("Its deviation", "788", 1),
    "largest_degree": ("Largest degree", "7,603", 1),
    "assortativity": ("Assortativity", "−0.62", 1),
    "mean_clustering": ("Mean clustering", "0.95", 1),
    "global_clustering": ("Global clustering", "0.12", 1),
}
WORKS = "crossref_works.jsonl.gz"


def spins(page: Page) -> None:
    square, potts = analyse(run(example("ising"))), analyse(example("potts"))
    phases = analyse(example("ising_annealed"), kind="phases")
    exponents = [
        Claim(
            f"Exponent of the order at λ = {degrees}, μ = {strengths}",
            number(1 / (min(degrees, strengths, 5) - 3), 2),
            phases["beta"].sel({"lambda": degrees, "mu": strengths}),
        )
        for degrees, strengths in ((4.5, 6), (6.5, 4), (6, 7))
    ]
    page.say("The two temperatures are textbook values, and the exponents follow chapter 3.")
    page.compare(
        Claim(
            "Ising T_c on the square lattice, by Binder crossings", "2.269", square["crossing"][-1]
        ),
        Claim("Three-state Potts jump on the complete graph, mean field", "0.3607", potts["T_c"]),
        *exponents,
    )
    page.figure("binder", "The example ising", square)
    page.figure("phases", "The phase diagram", phases)
    page.say("epibatch's T_c is J⟨k²⟩⟨S²⟩/⟨k⟩. Eq. 3.21 prints further normalising factors.")


def concepts(page: Page) -> None:
    began = time.perf_counter()
    found = analyse(example("concepts"), kind="topology")
    page.say(
        "Table 5.1 takes its block sizes from real articles, and prints neither them nor ν. The "
        "example `concepts` gives every block the mean size, and so has fewer links. Growing it "
        f"and measuring all three graphs takes {time.perf_counter() - began:.0f} s."
    )
    page.compare(
        *(
            Claim(what, text, found[name][0] / unit)
            for name, (what, text, unit) in TABLE_5_1.items()
        )
    )
    sizes = np.arange(2, 400)
    law = pd.DataFrame({"size": sizes, "count": stats.gamma(2, scale=37 / 2).pdf(sizes)})
    varied = analyse(example("concepts", {"network.block": law}), kind="topology").isel(graph=0)
    page.say(
        "Larger articles make links in proportion to their size squared. With sizes from a gamma "
        f"law of the same mean and the shape 2, there are {varied['edges'].item() / 1e6:.2f} "
        f"million links, and the global clustering is {varied['global_clustering'].item():.3f}."
    )
    page.figure("concepts", "Degrees in three generated graphs of one size", found)


def publications(page: Page) -> None:
    found = analyse(data_folder() / WORKS)
    page.say(
        "The report's 23,964 articles on economics are not public, so none of its figures can be "
        f"reproduced. This is its method on {found['works'].item():,} records of many fields, "
        "which are no random sample. "
        f"Of their {found['journal_articles'].item():,} journal articles, "
        f"{found['with_authors'].item()} list authors, {number(found['mean_team'], 3)} on "
        f"average, and {found['single_author'].item()} only one. "
        f"{found['with_affiliation'].item()} have an "
        f"affiliation, and {found['cited'].item()} are cited. Data: Crossref."
    )
    page.figure("publications", "Teams, countries, citations, order and gender", found)
