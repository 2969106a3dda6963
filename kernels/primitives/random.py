"""Random numbers as a hash of a key and a counter, several times cheaper than Threefry.

Nothing has a state, so a run's numbers cannot depend on its batch. The functions use only
operators, and so give the same bits on NumPy and JAX arrays. They need 64-bit integers.
"""

from typing import Any

import numpy as np

# Two arrays of uint32.
Key = tuple[Any, Any]
u32 = np.uint32
FEISTEL_ROUNDS = 6
# A cipher on a smaller square mixes badly.
LEAST_SIDE = 8


def _mix(x: Any) -> Any:
    """A bijection in which each input bit flips half the output bits (Wellons's lowbias32)."""
    x = (x ^ (x >> u32(16))) * u32(0x7FEB352D)
    x = (x ^ (x >> u32(15))) * u32(0x846CA68B)
    return x ^ (x >> u32(16))


def bits(key: Key, counter: Any) -> Any:
    counter = u32(counter) if isinstance(counter, int) else counter.astype(u32)
    return _mix(_mix(counter + key[0]) ^ key[1])


def child(key: Key, number: Any) -> Key:
    """An independent key for each number."""
    return bits((key[0] ^ u32(0x9E3779B9), key[1]), number), bits(
        (key[1] ^ u32(0x85EBCA6B), key[0]), number
    )


def below(random: Any, limit: Any) -> Any:
    """Random bits as a whole number from 0 to `limit` − 1."""
    limit = np.uint64(limit) if isinstance(limit, int) else limit.astype(np.uint64)
    return ((random.astype(np.uint64) * limit) >> np.uint64(32)).astype(np.int32)


def uniform(random: Any) -> Any:
    """Random bits as a float32 strictly between 0 and 1, with finer steps near 0."""
    return (random.astype(np.float32) + np.float32(0.5)) * np.float32((1 - 2**-24) * 2**-32)


def fraction(random: Any, finer: Any = None) -> Any:
    """Random bits as a float64 strictly between 0 and 1. `finer` adds 20 more bits."""
    rest = 0.5 if finer is None else ((finer >> u32(12)).astype(np.int32) + 0.5) * 2.0**-20
    # A signed number converts in one instruction.
    signed = (random ^ u32(2**31)).astype(np.int32).astype(np.float64)
    return (signed + 2.0**31 + rest) * 2.0**-32


def enciphered(key: Key, value: Any, side: Any) -> Any:
    """A random permutation of 0 … side² − 1, by a Feistel cipher, for sides up to 2¹⁵."""
    row = ((value + 0.5) / side).astype(np.int32)
    column = value - row * side
    for number in range(FEISTEL_ROUNDS):
        moved = row + below(bits(key, column + (number << 16)), side)
        row, column = column, moved - side * (moved >= side)
    return row * side + column
