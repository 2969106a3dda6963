"""Epidemic thresholds on lattices and graphs with immune sites (Ilnytskyi et al. 2021, chapter 2).

As there, a share p of the sites is not immune, and β = 1 − γ.
"""

from typing import Any

import numpy as np
from epibatch.analysis import analyse
from epibatch.engine import Scenario, run

from .page import Claim, Finding, Page, example, falls, numbers, rises

# The power of time by which two-dimensional percolation spreads.
SPREADING = 0.586
SIDE, NODES = 128, 6000
SEEDED = 0.1
# The share of those who are not immune that makes an outbreak.
OUTBREAK = 0.03
# The ways of vaccinating, as they are swept.
RANDOM, BY_DEGREE = 0, 1


def full_lattice(page: Page) -> None:
    sis = analyse(run(example("sis_threshold")), kind="threshold")
    sir = analyse(run(example("sir_threshold")), kind="threshold", exponent=SPREADING)
    page.compare(
        Claim("SIS: β / γ", "1.64872", sis["threshold"]),
        Claim("SIR: γ, with β = 1 − γ", "0.1765", sir["threshold"]),
    )
    page.figure("sis_threshold", "The example sis_threshold", sis)


def _on_lattice(
    model: str, shares: Any, gammas: Any, final: str, seeded: float = SEEDED, **lattice: Any
) -> np.ndarray:
    """The share of all sites in `final` at the end, by p and γ."""
    scenario = Scenario(
        model=model,
        engine="lattice",
        days=600,
        schedules={"beta": "1 - gamma"},
        lattice={"size": SIDE, "neighbours": 4, **lattice},
        initial={"I": seeded},
        sweep={"values": {"lattice.immune": list(1 - np.array(shares)), "gamma": list(gammas)}},
        output={"final": [final]},
    )
    return run(scenario)[f"final_{final}"].values.reshape(len(shares), -1) / SIDE**2


def _vanishing_point(gammas: np.ndarray, ill: np.ndarray) -> float:
    """γ_c of eq. 2.5, I* = A √(γ_c − γ), from the last four values that are clearly endemic."""
    endemic = np.flatnonzero(ill > 0.1 * ill.max())[-4:]
    slope, intercept = np.polyfit(gammas[endemic], ill[endemic] ** 2, 1)
    return -intercept / slope


def diluted_lattice(page: Page) -> None:
    si = run(example("lattice_immune", {"initial.I": SEEDED, "replicates": 1}))
    safe = analyse(si, kind="clusters")["safe_share"].values
    shares = 1 - si["lattice.immune"].values
    gap = np.abs(si["final_I"].values / SIDE**2 - (shares - safe)).max()

    dense, gammas = [0.7, 0.8, 0.9, 1], np.linspace(0.15, 0.4, 26)
    endemic = _on_lattice("sis", dense, gammas, "I")
    critical = np.array([_vanishing_point(gammas, ill) for ill in endemic])
    critical_r0 = (1 - critical) / critical
    (at_once,) = _on_lattice("sis", [1], gammas + 0.1, "I", updates="all_at_once")
    critical_at_once = _vanishing_point(gammas + 0.1, at_once)

    spared = _on_lattice("sir", shares, [0.1, 0.2, 0.3], "S")
    fine = np.linspace(0.3, 1, 36)
    spared_most_at = fine[_on_lattice("sir", fine, [0.1, 0.2, 0.3], "S").argmax(0)]

    slow = np.linspace(0.01, 0.25, 25)
    removed = _on_lattice("sir", dense, slow, "R", seeded=0.002) / np.array(dense)[:, None]
    half_reached_at = [slow[np.argmax(row < 0.5)] for row in removed]

    page.say(
        f"Figs. 2.1 to 2.6, on {SIDE} × {SIDE} sites. A share p of them is not immune, and a tenth "
        "of those is seeded. The *safe* sites are those in clusters without a seed."
    )
    page.findings(
        Finding("SI ends at p less the safe share", f"to within {gap:.4f}", gap < 1e-3),
        Finding(
            "The threshold β / γ of SIS rises as p falls",
            f"{numbers(critical_r0, 2)} for p = {numbers(dense, 1)}",
            falls(critical_r0),
        ),
        Finding(
            "SIR spares more than the safe share, and the more the larger γ is",
            f"at p = {shares[3]:.1f}: {numbers(spared[3], 3)} for γ = 0.1, 0.2, 0.3; "
            f"safe {safe[3]:.3f}",
            rises(np.column_stack([safe, spared])),
        ),
        Finding(
            "The p that spares most rises with γ", numbers(spared_most_at, 2), rises(spared_most_at)
        ),
        Finding(
            "The threshold γ of SIR falls with p",
            f"few seeds reach half up to γ = {numbers(half_reached_at, 2)}, for the same four p",
            rises(half_reached_at),
        ),
    )
    page.compare(Claim("SIS at p = 1: β / γ by eq. 2.5", "1.646", critical_r0[-1]))
    page.erratum(
        "The report says that it updates all sites at once. That gives β / γ = "
        f"{(1 - critical_at_once) / critical_at_once:.2f}. Its value is that of one site at a time."
    )


def _on_graph(model: str, shares: Any, betas: Any, final: str, **more: Any) -> np.ndarray:
    """The share of all nodes in `final` at the end, by way of vaccinating, p and β."""
    sweep = {
        "network.vaccination": ["random", "degree"],
        "network.immune": list(1 - np.array(shares)),
        "beta": list(betas),
    }
    keys = {"model": model, "sweep.values": sweep, "output": {"final": [final]}, "initial.I": 0.002}
    keys |= {"days": 100, "replicates": 2, "parameters": {}}
    results = run(example("network_vaccination", keys | more))
    return results[f"final_{final}"].values.reshape(2, len(shares), len(betas), -1).mean(-1) / NODES


def vaccinated_graph(page: Page) -> None:
    shares, betas = [0.4, 0.7, 0.9], [0.3, 0.6, 0.9]
    si = _on_graph("si", shares, [1], "I")
    sis = _on_graph("sis", shares, betas, "I", schedules={"gamma": "1 - beta"})

    # A final size depends on β / γ alone. Without a schedule the dynamics are exact.
    chances = np.linspace(0.05, 0.95, 37)
    odds = chances / (1 - chances)
    sir = _on_graph("sir", shares, odds, "R", parameters={"gamma": 1})
    reached = sir / np.array(shares)[:, None]
    outbreak_from = chances[(reached[RANDOM] > OUTBREAK).argmax(1)]
    # A link passes the infection on with the chance β, which thins the graph as p does.
    percolates_at = analyse(example("network_vaccination"))["threshold_random"].item()
    expected = percolates_at / np.array(shares)
    most_by_degree = reached[BY_DEGREE, 1].max()

    page.say(
        f"Figs. 2.10 to 2.13, on {NODES:,} nodes with λ = 2.5, for p = {numbers(shares, 1)}. "
        "One in 500 of those who are not immune is seeded."
    )
    page.findings(
        Finding(
            "SIS stays below SI, and falls with β",
            f"at p = 0.9: {numbers(sis[RANDOM, -1], 2)} for β = {numbers(betas, 1)}; "
            f"SI {si[RANDOM, -1, 0]:.2f}",
            rises(np.hstack([sis[RANDOM], si[RANDOM]])),
        ),
        Finding(
            "Vaccinating by degree leaves fewer ill than at random",
            f"at β = 0.9: {numbers(sis[BY_DEGREE, :, -1], 2)} "
            f"against {numbers(sis[RANDOM, :, -1], 2)}",
            (sis[BY_DEGREE, :, -1] < sis[RANDOM, :, -1]).all(),
        ),
        Finding(
            "It stops SIR below p = 0.8, whatever β",
            f"at p = 0.7 at most {most_by_degree:.1%} are reached",
            most_by_degree < OUTBREAK,
        ),
        Finding(
            "At random, the threshold β of SIR falls as p rises",
            f"{OUTBREAK:.0%} are reached from β = {numbers(outbreak_from, 2)}",
            falls(outbreak_from),
        ),
    )
    page.say(
        "In an endless graph of these degrees, outbreaks begin at β = ⟨k⟩ / (p (⟨k²⟩ − ⟨k⟩)), "
        f"which is {numbers(expected, 2)}. They take a larger β to reach {OUTBREAK:.0%}."
    )
