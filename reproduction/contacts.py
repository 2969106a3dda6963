"""The papers' experiments on lattices and networks."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from epibatch.analysis import analyse
from epibatch.engine import run

from .page import ROOT, Claim, Page, example

# The power of time by which two-dimensional percolation spreads.
SPREADING = 0.586
GRAPHS = 100
# Table 3 of Kuryliak et al. 2021.
MEASURES = ("global_clustering", "mean_clustering", "diameter", "mean_path")
TABLE_3 = {
    ("Erdős–Rényi", "erdos_renyi"): ("0.0198", "0.021", "8", "3.91"),
    ("Watts–Strogatz", "watts_strogatz"): ("0.2567", "0.28", "10", "5.09"),
    ("Barabási–Albert", "barabasi_albert"): ("0.0348", "0.058", "6", "3.5"),
}
# The chance that a link moves, if each of its two ends does so with the printed 0.1.
EITHER_END = 1 - 0.9**2


def vaccination(page: Page) -> None:
    results = run(example("lattice_vaccination", {"replicates": 4}))
    peaks = results["peak_I"].to_dataframe().groupby(["neighbours", "omega"])["peak_I"].mean()
    paired = np.interp(-peaks[768][0.0065], -peaks[192], peaks[192].index)
    page.compare(Claim("ω at q = 192 with the peak of ω = 0.0065 at q = 768", "0.0135", paired))
    page.figure("lattice_vaccination", "The example lattice_vaccination", results, show="peak_I")
    spread = results["peak_I"].to_dataframe().groupby(["neighbours", "omega"])["peak_I"].std()
    missed = (np.interp(0.0135, peaks[192].index, peaks[192]) / peaks[768][0.0065]) - 1
    page.say(
        f"At the printed ω, the peak for q = 192 differs by {missed:+.0%} from that for q = 768. "
        f"Replicates scatter by {spread[768][0.0065] / peaks[768][0.0065]:.1%}, so chance is ruled "
        "out. The pairing depends on the start, which the report's figure 1.9 does not state."
    )
    page.erratum("No disc has the q = 16 neighbours of section 1.3.")


def lattice_thresholds(page: Page) -> None:
    sis = analyse(run(example("sis_threshold")), kind="threshold")
    sir = analyse(run(example("sir_threshold")), kind="threshold", exponent=SPREADING)
    page.compare(
        Claim("SIS: β / γ", "1.64872", sis["threshold"]),
        Claim("SIR: γ, with β = 1 − γ", "0.1765", sir["threshold"]),
    )
    page.figure("sis_threshold", "The example sis_threshold", sis)


def _mean_of_graphs(name: str, changes: dict[str, Any], count: int) -> xr.Dataset:
    fresh = example(name, {"sweep": {}, "network.fresh": True, "replicates": count} | changes)
    found = [analyse(fresh, run=number) for number in range(count)]
    each = xr.concat([one.drop_dims(list(one.dims)) for one in found], "graph")
    return each.mean().assign(
        {f"{name}_deviation": x.std(ddof=1) for name, x in each.items() if name != "degree"}
    )


def percolation(page: Page) -> None:
    printed = {2.1: ("0.06", "0.76"), 2.5: ("0.10", "0.85"), 2.9: ("0.16", "0.91")}
    found = {
        exponent: _mean_of_graphs("network_vaccination", {"network.exponent": exponent}, 8)
        for exponent in printed
    }
    page.say("Each threshold is the susceptible share at which a giant cluster forms.")
    page.compare(
        *(
            Claim(f"{title}, λ = {x}", printed[x][column], found[x][f"threshold_{way}"])
            for column, (way, title) in enumerate(
                (("random", "At random"), ("degree", "By degree"))
            )
            for x in printed
        )
    )
    scatter = found[2.9]["threshold_random_deviation"].item()
    page.say(f"At λ = 2.9 single graphs scatter by {scatter:.3f}, since a few hubs decide ⟨k²⟩.")
    page.figure("percolation", "A scale-free graph", analyse(example("network_vaccination")))
    page.say(
        "Near the threshold of random vaccination all hangs on which few hubs are left. One order "
        "of vaccinating can lose most of them and rise much later, so the curve is a mean of 20. "
        "Below a threshold the largest cluster is a small one, whose share falls as graphs grow."
    )
    page.erratum(
        "These thresholds need degrees of at most √N, which the report does not say. Those for "
        "vaccination by degree vary less with λ than printed."
    )


def graphs(page: Page) -> None:
    scatters = []
    ages, claims = pd.read_csv(ROOT / "examples" / "kuryliak_ages.csv"), []
    for (title, kind), printed in TABLE_3.items():
        changes = {"network.rewiring": EITHER_END} if kind == "watts_strogatz" else {}
        found = _mean_of_graphs("kuryliak_graphs", {"network.graph": kind} | changes, GRAPHS)
        scatters.append(f"{found['mean_clustering_deviation'].item():.3f} for {title}")
        claims += [
            Claim(f"{title}: {name.replace('_', ' ')}", text, found[name])
            for name, text in zip(MEASURES, printed, strict=True)
        ]
    page.say(f"The graphs' measures are those of Table 3, here as means over {GRAPHS} graphs.")
    death = np.average(ages["fatality"], weights=ages["population"])
    page.compare(Claim("Mean chance of death", "0.018", death), *claims)
    page.say(
        "The paper's table may hold single graphs. From one graph to the next, the mean clustering "
        f"has a deviation of {', '.join(scatters)}."
    )
    page.figure(
        "kuryliak", "The example kuryliak_graphs", run(example("kuryliak_graphs")), kind="bands"
    )
    plain = _mean_of_graphs("kuryliak_graphs", {"network.graph": "watts_strogatz"}, GRAPHS)
    page.say(
        "The paper gives the chance of rewiring as 0.1. Taken for each link, as in the example, "
        f"that gives a global clustering of {plain['global_clustering']:.3f} and a mean path of "
        f"{plain['mean_path']:.2f}. The table above takes it for each end of a link, which is "
        f"`rewiring = {EITHER_END:.2f}`."
    )
    page.erratum("Eq. 13 prints a sum where the mean chance of death needs a product.")
