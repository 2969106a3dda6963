"""Spins, and the growth of a network of concepts."""

import time

from epibatch.analysis import analyse
from epibatch.engine import run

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
    page.figure("concepts", "Degrees in three generated graphs of one size", found)
