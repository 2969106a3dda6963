"""Compiling for a GPU that is only described, and reading what the program would do on it."""

import re
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding

LAUNCH = re.compile(r" (fusion|copy|custom-call|sort)\(")
# XLA's markers, which launch nothing.
MARKERS = ("AllocateBuffer",)
CALLED = re.compile(r"(?:body|condition|to_apply|true_computation|false_computation)=%([\w.-]+)")


class Costs(NamedTuple):
    """Of one call. A loop without a fixed trip count is counted for one turn."""

    launches: int = 0
    # How often the host fetches a condition from the device.
    waits: int = 0
    # The loops whose length only the data decide. Each further turn is one more wait.
    open_loops: int = 0

    def plus(self, other: "Costs", times: int = 1) -> "Costs":
        return Costs(
            self.launches + times * other.launches,
            self.waits + times * other.waits,
            self.open_loops + other.open_loops,
        )


@cache
def _a100() -> SingleDeviceSharding:
    text = Path(__file__).with_name("a100.txtpb").read_text()
    found = topologies.get_topology_desc(platform="cuda", target_config=text, topology="1x1x1")
    return SingleDeviceSharding(found.devices[0])


def compiled_for_a100(program: Any, arguments: tuple[Any, ...]) -> Any:
    def described(array: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(array), jax.numpy.result_type(array), sharding=_a100())

    with jax.default_device(None):
        return program.lower(*jax.tree.map(described, arguments)).compile()


def costs(text: str) -> Costs:
    """From the text of a compiled program."""
    found = re.findall(r"^(ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    bodies = {name: body for _, name, body in found}

    @cache
    def of(name: str) -> Costs:
        total = Costs()
        for line in bodies[name].splitlines():
            if LAUNCH.search(line):
                total = total.plus(Costs(launches=not any(mark in line for mark in MARKERS)))
            elif " while(" in line:
                trips = re.search(r"known_trip_count\W+n\W+(\d+)", line)
                condition, body = (
                    of(re.findall(rf"{part}=%([\w.-]+)", line)[0]) for part in ("condition", "body")
                )
                if trips:
                    total = total.plus(body, int(trips[1]))
                else:
                    total = total.plus(body).plus(condition).plus(Costs(0, 1, 1))
            elif " conditional(" in line:
                listed = re.findall(r"branch_computations=\{(.*?)\}", line)
                branches = re.findall(r"%([\w.-]+)", listed[0]) if listed else CALLED.findall(line)
                total = total.plus(max(map(of, branches))).plus(Costs(waits=1))
            elif " call(" in line:
                total = total.plus(of(CALLED.findall(line)[0]))
        return total

    return of(next(name for entry, name, _ in found if entry))
