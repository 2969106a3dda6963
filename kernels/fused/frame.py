"""The *frame* of a GPU's thread: its local arrays, and the values that its registers cannot hold.

The driver reserves a frame for every thread that the card can run at once, outside JAX's pool and
whatever the batch. On an A100 each kB of it takes 0.23 GB.
"""

import re

import numpy as np

MOST_FRAME_BYTES = 4096
# A thread has 255 registers of four bytes.
REGISTER_FILE_BYTES = 1020
REGISTER_BYTES = {"rd": 8, "fd": 8, "r": 4, "f": 4, "rs": 4, "p": 1}
# ptxas orders the instructions anew, and a spilled value can keep its place for longer than it
# lives. A slow test holds this margin against what ptxas reports.
SPILL_MARGIN = 1.6

REGISTER = re.compile(r"%([a-z]+)\d+")
LABEL = re.compile(r"\$L__\w+")
LOCAL_ARRAY = re.compile(r"\.local .*\[(\d+)\]")


def frame_bound(ptx: str) -> int:
    """In bytes, from above. Only the driver's assembler knows the frame itself."""
    arrays = sum(map(int, LOCAL_ARRAY.findall(ptx)))
    spilled = max(0, _most_live_bytes(ptx.splitlines()) - REGISTER_FILE_BYTES)
    return arrays + int(SPILL_MARGIN * spilled)


def _most_live_bytes(lines: list[str]) -> int:
    """A register lives from its first mention to its last, and through any loop that it enters."""
    first: dict[str, int] = {}
    last: dict[str, int] = {}
    sizes: dict[str, int] = {}
    labels: dict[str, int] = {}
    loops: list[tuple[int, int]] = []
    for number, line in enumerate(lines):
        for register in REGISTER.finditer(line):
            first.setdefault(register[0], number)
            last[register[0]] = number
            sizes[register[0]] = REGISTER_BYTES[register[1]]
        label = LABEL.search(line)
        if label and line.startswith(label[0]):
            labels[label[0]] = number
        elif label and label[0] in labels:
            loops.append((labels[label[0]], number))

    births = np.array([*first.values()], int)
    deaths = np.array([*last.values()], int)
    for head, end in sorted(loops):
        enters = (births < head) & (deaths >= head)
        deaths = np.where(enters, np.maximum(deaths, end), deaths)
    weights = [*sizes.values()]
    born = np.bincount(births, weights, len(lines))
    died = np.bincount(deaths, weights, len(lines))
    return int(np.cumsum(born - died).max())
