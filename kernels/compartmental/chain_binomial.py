"""One step for whole people who are counted, not followed one by one."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from ..primitives.random import Key


def drawn_events(
    key: Key,
    people: Sequence[Array],
    sources: Sequence[int | None],
    rates: Sequence[Array],
    length: float,
) -> tuple[Array, ...]:
    """How many take each flow within `length` days. A source of None is a birth.

    A compartment's exits are drawn together, as one multinomial, so nobody leaves twice.
    """
    # A negative rate fails the run elsewhere; here it must only not stall the sampler.
    rates = [jnp.where(rate > 0, rate, 0) for rate in rates]
    generator = jax.random.wrap_key_data(jnp.stack(key), impl="threefry2x32")
    exits = {
        source: [f for f, other in enumerate(sources) if other == source] for source in sources
    }
    events: dict[int, Array] = {}
    if births := exits.pop(None, []):
        means = jnp.stack([rates[flow] * length for flow in births])
        born = jax.random.poisson(jax.random.fold_in(generator, 0), means, dtype=jnp.int64)
        events |= zip(births, born.astype(means.dtype), strict=True)
    if not exits:
        return tuple(events[flow] for flow in range(len(sources)))

    # Row k holds each compartment's k-th exit, so one binomial draw serves all compartments.
    depth, zero = max(map(len, exits.values())), jnp.zeros_like(rates[0])
    rows = jnp.array(
        [
            [rates[flows[k]] if k < len(flows) else zero for flows in exits.values()]
            for k in range(depth)
        ]
    )
    total = rows.sum(0)
    chances = rows * jnp.where(
        total > 0, -jnp.expm1(-total * length) / jnp.where(total > 0, total, 1), 0
    )
    # Each row's chance, given that none of the earlier rows was taken.
    open_share = jnp.exp(-total * length) + jnp.cumsum(chances[::-1], 0)[::-1]
    given = jnp.where(open_share > 0, chances / jnp.where(open_share > 0, open_share, 1), 0)

    def draw(left: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        number, probability = row
        taken = jax.random.binomial(
            jax.random.fold_in(generator, number), left, probability, dtype=left.dtype
        )
        return left - taken, taken

    present = jnp.stack([people[source] for source in exits if source is not None])
    _, taken = jax.lax.scan(draw, present, (jnp.arange(1, depth + 1), given))
    for column, flows in enumerate(exits.values()):
        events |= {flow: taken[k, column] for k, flow in enumerate(flows)}
    return tuple(events[flow] for flow in range(len(sources)))
