"""Vaccination on a lattice and on a network, after Ilnytskyi et al. 2021."""

from typing import Any

import numpy as np
import xarray as xr
from epibatch.analysis import analyse
from epibatch.engine import run

from .page import Claim, Page, example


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


def mean_of_graphs(name: str, changes: dict[str, Any], count: int) -> xr.Dataset:
    fresh = example(name, {"sweep": {}, "network.fresh": True, "replicates": count} | changes)
    found = [analyse(fresh, run=number) for number in range(count)]
    each = xr.concat([one.drop_dims(list(one.dims)) for one in found], "graph")
    return each.mean().assign(
        {f"{name}_deviation": x.std(ddof=1) for name, x in each.items() if name != "degree"}
    )


def percolation(page: Page) -> None:
    printed = {2.1: ("0.06", "0.76"), 2.5: ("0.10", "0.85"), 2.9: ("0.16", "0.91")}
    found = {
        exponent: mean_of_graphs("network_vaccination", {"network.exponent": exponent}, 8)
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
