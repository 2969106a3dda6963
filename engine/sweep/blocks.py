"""How a sweep is cut into blocks, and blocks into shards."""

from collections.abc import Sequence

import numpy as np

from ..compiling.layout import BatchShape

BLOCK_BYTES = 64 << 20
# Blocks grow beyond that size, memory allowing, to keep a store below this many files.
MOST_FILES = 1500
# A worker holds a block several times over while it is computed and written.
COPIES = 4
BLOCKS_PER_SHARD = 8


def block_size(
    runs: int,
    layouts: Sequence[BatchShape],
    bytes_per_run: int,
    variables: int,
    shards: int,
    workers: int,
    memory: int,
) -> int:
    """Enough blocks for many cores and shards, but few files. `memory` is that of one worker."""
    call, width = min(one.runs for one in layouts), min(one.width for one in layouts)
    if least := min(one.least for one in layouts):
        # A GPU wants the widest batches that still give every thread a block.
        share, width = -(-runs // (shards * workers)), 1
        wanted = max(least * (shards == 1), min(share, max(call, runs // 96)))
    else:
        wanted = max(runs // 96, min(4 * call, runs // 16), call // 4, width)
        if shards > 1:
            most = max(runs // (BLOCKS_PER_SHARD * shards), min(width, runs // (2 * shards)))
            wanted = min(wanted, most)
    largest = max(
        BLOCK_BYTES // bytes_per_run, runs * (variables + 1) // MOST_FILES + (least or call)
    )
    block = max(1, min(wanted, largest, memory // COPIES // bytes_per_run))
    # Whole calls or whole tiles, so that no lane idles.
    return min(runs, block - block % (call if block > call else width if block > width else 1))


def blocks_of(runs: int, size: int, index: int, shards: int) -> list[range]:
    """Shards take blocks in turn, so that a slow corner of the sweep is shared out."""
    return [range(first, min(first + size, runs)) for first in range(0, runs, size)[index::shards]]


def is_shard_done(status: np.ndarray, size: int, index: int, shards: int) -> bool:
    """From the status of each run, and the size of the blocks."""
    blocks = blocks_of(len(status), size, index, shards)
    return all(status[block.start : block.stop].all() for block in blocks)
