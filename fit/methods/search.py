"""Finding the optimum: screen candidates, descend from the best, restart, and verify accuracy."""

from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from ...engine.common import hardware
from ...engine.common.formatting import counted
from ...engine.jobs.runner import SHARED, Runner, Stage
from ..model.build import Search
from ..model.posterior import Posterior
from ..optimisers.choice import Optimiser
from . import evidence, pooling
from .descent import Optima, minimise, minimise_each
from .evidence import HyperPosterior
from .pooling import Spreads
from .restarts import AGREEMENT, agreeing, restart

# Far from the optimum, a curve needs only be roughly right.
ROUGH_ERROR = 0.1
SCREENED_AT_ONCE = 256
# From these steps a day on, it is enough that a few candidates are resolved.
MANY_SUBSTEPS = 16
# From so many keys on, a stiff start gives way to a tame one, out of so many for each start.
MANY_KEYS, CONSIDERED = 64, 4
MOST_POOLING_ROUNDS = 6


class MultiStart(NamedTuple):
    """The starts of one fit, and its posterior at a resolution that suits them."""

    posterior: Posterior
    # By start and key.
    starts: np.ndarray
    optimiser: Optimiser


class Optimum(NamedTuple):
    """The end of a search. Its posterior has the resolution that the best curve needs."""

    posterior: Posterior
    # Of all the starts, the best first.
    optima: Optima
    # How many restarts were made, and what they gained in log-posterior.
    restarts: int = 0
    restart_gain: float = 0.0
    hyper_posterior: HyperPosterior | None = None
    spreads: Spreads | None = None


def screen(search: Search, runner: Runner) -> MultiStart:
    """Pick the candidates with the lowest objective."""
    posterior = evidence.with_first_dispersions(search.posterior)
    wanted = posterior.fit.starts
    substeps = 1
    while True:
        stage = runner.stage(f"screening-{substeps}", "screening starting points")
        scores = _scores(posterior.with_substeps(substeps), search.candidates, stage)
        # Bounds that are far too wide make most candidates stiff, and hopeless too.
        enough = len(search.candidates) / 2 if substeps < MANY_SUBSTEPS else 2 * wanted
        is_paired = posterior.with_substeps(substeps).simulator.forward_mode.solver.stepper.paired
        if not is_paired or np.sum(scores["error_estimate"] < ROUGH_ERROR) > enough:
            break
        substeps *= 4

    ranked = search.candidates[np.argsort(scores["objective"])]
    if substeps > 1 and ranked.shape[1] >= MANY_KEYS:
        ranked = _tame_first(posterior, ranked[: CONSIDERED * wanted])
    starts = ranked[:wanted]
    if search.own_start:
        own_start = search.own_start.completed_by(posterior.model, starts[0])
        own_start = posterior.space.with_first_spreads(own_start)
        starts = np.vstack([own_start, starts[: wanted - 1]])
    return MultiStart(_resolving(posterior, starts, substeps), starts, search.optimiser)


def _tame_first(posterior: Posterior, candidates: np.ndarray) -> np.ndarray:
    """One stiff start would cost all the descents short steps, and so several times their time."""
    is_tame = posterior.with_substeps(1).predict(candidates).error_estimate < ROUGH_ERROR
    return candidates[np.argsort(~is_tame, kind="stable")]


def _resolving(posterior: Posterior, starts: np.ndarray, most_substeps: int) -> Posterior:
    """With the longest steps that suit all `starts`, which are often far tamer than the rest."""
    substeps = 1
    while substeps < most_substeps:
        errors = posterior.with_substeps(substeps).predict(starts).error_estimate
        if (errors < ROUGH_ERROR).all():
            break
        substeps *= 4
    return posterior.with_substeps(substeps)


def _scores(posterior: Posterior, candidates: np.ndarray, stage: Stage) -> dict[str, np.ndarray]:
    def compute(rows: np.ndarray) -> dict[str, np.ndarray]:
        values = candidates[rows]
        expected, _, error_estimate = posterior.predict(values)
        objective = posterior.objective_at(values, expected, np.nan)
        return {"objective": objective, "error_estimate": error_estimate}

    return stage.map(len(candidates), SCREENED_AT_ONCE, compute)


def find_optimum(multi_start: MultiStart, runner: Runner) -> Optimum:
    """Of one fit, whose starts are divided among the runner's shards."""
    posterior, starts, optimiser = multi_start
    stage = runner.stage(SHARED, f"descending from {counted(len(starts), 'start')}")

    def go_on_from(shares: np.ndarray) -> dict[str, np.ndarray]:
        """An earlier release kept only where its descents ended, as shares of each key's range."""
        space = posterior.space
        ends = space.lower + (space.upper - space.lower) * shares
        return minimise(posterior, ends, optimiser=optimiser)._asdict()

    stage.adopt_released(len(starts), go_on_from)
    starts = starts[runner.released_order(len(starts))]
    optima = minimise(posterior, starts, optimiser=optimiser, stage=stage)
    first = Optimum(posterior, optima.best_first())
    (optimum,) = _conclude([[first]], [starts], optimiser, runner)
    return optimum


def find_optima(groups: Sequence[Sequence[MultiStart]]) -> list[Optimum]:
    """Of many fits, which descend as one batch. Those of a group learn their knots' walk together.

    The results come in one list, group after group.
    """
    fits = [fit for group in groups for fit in group]
    optimiser = fits[0].optimiser
    starts = [fit.starts for fit in fits]
    ends = iter(minimise_each([fit.posterior for fit in fits], starts, optimiser))
    first = [[Optimum(fit.posterior, next(ends).best_first()) for fit in group] for group in groups]
    return _conclude(first, starts, optimiser, Runner())


def require_success(optima: Optima) -> None:
    if not np.isfinite(optima.objective[0]):
        raise ArithmeticError(
            f"all {len(optima.objective)} starts failed: the model overflows or turns negative. "
            "Check it with `epibatch run`, or narrow the bounds."
        )


def _conclude(
    groups: Sequence[Sequence[Optimum]],
    starts: Sequence[np.ndarray],
    optimiser: Optimiser,
    runner: Runner,
) -> list[Optimum]:
    """All that follows the first descents."""
    fits = _refine([fit for group in groups for fit in group], optimiser, runner, "refining")
    fits = [_restarted(*own, optimiser, runner) for own in zip(fits, starts, strict=True)]
    fits = _refine(fits, optimiser, runner, "refining-restarts")
    if fits[0].posterior.space.is_spread.any():
        fits = _with_settled_spreads(fits, optimiser, runner)
    if fits[0].posterior.fit.intervals != "evidence":
        return fits

    def weigh(fits: list[Optimum]) -> list[Optimum]:
        runner.announce("weighing the evidence")
        in_turn = iter((fit.posterior, fit.optima) for fit in fits)
        grouped = [[next(in_turn) for _ in group] for group in groups]
        weighed = [x for group in hardware.in_threads(evidence.weigh, grouped) for x in group]
        return [fit._replace(hyper_posterior=x) for fit, x in zip(fits, weighed, strict=True)]

    held = []
    for fit in weigh(fits):
        if fit.hyper_posterior:
            fit = fit._replace(posterior=fit.hyper_posterior.held_in(fit.posterior))
        held.append(fit)
    stage = runner.stage("held", "descending with the dispersions at their means")
    fits = _descend_again(held, optimiser, stage)
    return weigh(_refine(fits, optimiser, runner, "refining-held"))


def _with_settled_spreads(
    fits: list[Optimum], optimiser: Optimiser, runner: Runner
) -> list[Optimum]:
    """Put each spread at its median, and descend again, until it stays there."""

    def marginal(fit: Optimum) -> Spreads | None:
        has_run = np.isfinite(fit.optima.objective[0])
        return pooling.marginalise(fit.posterior, fit.optima) if has_run else None

    fits = list(fits)
    moving = list(range(len(fits)))
    for round_number in range(MOST_POOLING_ROUNDS):
        runner.announce("integrating the pooled values out")
        marginals = hardware.in_threads(marginal, [fits[number] for number in moving])
        for number, spreads in zip(moving, marginals, strict=True):
            fits[number] = fits[number]._replace(spreads=spreads)
        is_last = round_number == MOST_POOLING_ROUNDS - 1
        moving = [n for n, x in zip(moving, marginals, strict=True) if x and not x.is_settled]
        if is_last or not moving:
            break
        stage = runner.stage(
            f"pooling-{round_number}", "descending with the spreads at their medians"
        )
        again = _descend_again([_at_medians(fits[number]) for number in moving], optimiser, stage)
        again = _refine(again, optimiser, runner, f"refining-pooled-{round_number}")
        for number, fit in zip(moving, again, strict=True):
            fits[number] = fit
    return fits


def _at_medians(fit: Optimum) -> Optimum:
    """All starts that agree with the best go on from where that is expected to end."""
    assert fit.spreads
    values = np.where(fit.posterior.space.is_spread, fit.spreads.mode, fit.optima.values)
    values[agreeing(fit.optima)] = fit.spreads.mode
    return fit._replace(optima=fit.optima._replace(values=values))


def _restarted(fit: Optimum, starts: np.ndarray, optimiser: Optimiser, runner: Runner) -> Optimum:
    """A new optimum takes the place of the worst start, and a polished one that of the best."""
    best, made = restart(fit.posterior, starts, fit.optima, optimiser, runner)
    if not made:
        return fit
    gain = max(0.0, float(fit.optima.objective[0] - best.objective[0]))
    others = fit.optima.take(slice(None, -1) if gain > AGREEMENT else slice(1, None))
    optima = Optima.joined([best, others]).best_first()
    return fit._replace(optima=optima, restarts=made, restart_gain=gain)


def _refine(fits: list[Optimum], optimiser: Optimiser, runner: Runner, name: str) -> list[Optimum]:
    """Descend again with shorter steps, until each fit's best curve meets the tolerance."""
    fits = list(fits)
    for round_number in count():
        rough = {}
        for number, fit in enumerate(fits):
            if substeps := fit.posterior.simulator.substeps_for(fit.optima.error_estimate[0]):
                rough[number] = fit._replace(posterior=fit.posterior.with_substeps(substeps))
        if not rough:
            break
        stage = runner.stage(f"{name}-{round_number}", "refining with shorter steps")
        refined = _descend_again(list(rough.values()), optimiser, stage)
        for number, fit in zip(rough, refined, strict=True):
            fits[number] = fit
    return fits


def _descend_again(fits: list[Optimum], optimiser: Optimiser, stage: Stage) -> list[Optimum]:
    """Each from where its starts have ended. Only a lone fit has a `stage` that keeps anything."""
    posteriors = [fit.posterior for fit in fits]
    starts = [fit.optima.values for fit in fits]
    if posteriors[0].padded_size:
        ends = minimise_each(posteriors, starts, optimiser)
    else:
        ends = [minimise(posteriors[0], starts[0], optimiser=optimiser, stage=stage)]
    return [fit._replace(optima=x.best_first()) for fit, x in zip(fits, ends, strict=True)]
