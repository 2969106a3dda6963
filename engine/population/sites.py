"""The sites that individuals occupy: a lattice, or the nodes of a network."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...kernels.primitives import random
from ..common.errors import InputError, located, unknown
from ..common.seeds import SHARED, Use, run_keys
from ..graphs.generators import Generator, generator
from ..graphs.graph import Graph
from ..graphs.neighbourhoods import Discs, discs, nearest_sizes
from ..graphs.power_law import expected_degrees
from ..io.inputs import Inputs
from ..io.notation.spelling import spelt_as
from ..scenario.scenario import Scenario
from ..schema.engines import FILE_KEYS, GRAPH_KEYS, MAX_NODES

if TYPE_CHECKING:
    from ..io.table import Table

NODES = 1000


class SiteData(NamedTuple):
    """The arrays that kernels need of a lattice or a network."""

    size: Any
    # On a lattice: the steps to other sites, and the sizes that a disc of them can have.
    discs: Discs | None = None
    # If the lattice's sites differ: how many neighbours each kind has.
    reaches: Any = None
    # The share of each kind of site, or of each type of node.
    shares: Any = None
    # By parameter: its value for each type of node.
    typed: dict[str, Any] = {}


class Sites:
    """A scenario's lattice or graph. It is empty for the engines that only count people."""

    def __init__(self, scenario: Scenario, inputs: Inputs) -> None:
        self._scenario, self._inputs, spec = scenario, inputs, scenario.spec
        self.size = 0
        self.summary: list[tuple[str, str]] = []
        # The share of immune sites under its dotted key, since it can be swept.
        self.keyed: dict[str, float] = {}
        self._arrays: dict[str, Any] = {}
        # The parameters that differ between types of node.
        self.typed: tuple[str, ...] = ()
        # Spins see a complete or an annealed graph as an average, in which all pairs are linked.
        self.expected_degrees: np.ndarray | None = None
        self._given: Graph | None = None
        self._generator: Generator | None = None
        if spec.traits.sites == "lattice":
            with located("lattice"):
                self._add_lattice()
            self.keyed["lattice.immune"] = spec.lattice.immune
        elif spec.traits.sites == "graph":
            with located("network"):
                self._add_network()
            self.keyed["network.immune"] = spec.network.immune

    @property
    def data(self) -> SiteData | None:
        return SiteData(self.size, **self._arrays) if self.size else None

    @property
    def edges(self) -> int:
        return self._generator.edges if self._generator else len(self.shared_graph.ends)

    @cached_property
    def shared_graph(self) -> Graph:
        if self._given:
            return self._given._replace(
                ends=self._ordered(self._given.ends[None], np.array([SHARED]))[0]
            )
        graph = self.graphs(np.array([SHARED]))
        return graph._replace(ends=graph.ends[0])

    def graphs(self, runs: np.ndarray) -> Graph:
        """A fresh graph for each run."""
        assert self._generator
        key = random.child(run_keys(self._scenario.spec.seed, runs[:, None]), Use.GRAPH)
        return Graph(
            self.size, self._ordered(self._generator.draw(key).astype(np.int32, copy=False), runs)
        )

    def _ordered(self, ends: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """For vaccination by degree, number the nodes from the best linked down, ties at random."""
        if self._scenario.spec.network.vaccination != "degree":
            return ends
        shifted = ends + self.size * np.arange(len(runs))[:, None, None]
        real = shifted[ends[..., 0] != ends[..., 1]]
        degrees = np.bincount(real.ravel(), minlength=self.size * len(runs)).reshape(len(runs), -1)
        key = random.child(run_keys(self._scenario.spec.seed, runs[:, None]), Use.TIES)
        order = np.argsort(random.bits(key, np.arange(self.size)) - (degrees << 32), axis=1)
        return np.argsort(order, axis=1).astype(np.int32).ravel()[shifted]

    def _add_lattice(self) -> None:
        spec, side = self._scenario.spec.lattice, self._scenario.spec.lattice_side
        self.size, sizes, self._arrays["discs"] = side**2, discs(side).sizes, discs(side)
        if isinstance(spec.neighbours, dict):
            kinds = [
                self.size if q == "all" else int(q) if q.isdecimal() else -1
                for q in spec.neighbours
            ]
            for text, q in zip(spec.neighbours, kinds, strict=True):
                below, above = nearest_sizes(sizes, np.array(q))
                if above != q:
                    raise InputError(
                        f"neighbours: no disc has {text} sites; try {below} or {above}"
                    )
            if not math.isclose(total := sum(spec.neighbours.values()), 1, abs_tol=1e-6):
                raise InputError(f"neighbours: the shares add up to {total:g}, not to 1")
            self._arrays["reaches"] = np.array(kinds, np.int32)
            self._arrays["shares"] = np.array(list(spec.neighbours.values()))
        self.summary.append(("lattice", f"{side} × {side}, {spec.updates}, q = {spec.neighbours}"))

    def _add_network(self) -> None:
        scenario, spec = self._scenario, self._scenario.spec.network
        kind = "" if spec.file or scenario.graph else spec.graph or "erdos_renyi"
        if kind and kind not in GRAPH_KEYS:
            raise unknown("graph", kind, GRAPH_KEYS)
        allowed = GRAPH_KEYS[kind] if kind else FILE_KEYS if spec.file else ("weight",)
        for key in sorted({*FILE_KEYS}.union(*GRAPH_KEYS.values()) - {*allowed}):
            if getattr(spec, key) is not None:
                raise InputError(
                    f"{kind or 'a given graph'} takes {', '.join(allowed)}, but not `{key}`"
                )
        if kind == "blocks":
            self._given = self._grown()
            self.size, source = self._given.nodes, "generated (blocks)"
        elif kind:
            people = round(scenario.spec.population or 0)
            self.size = spec.nodes or (people if people > 1 else NODES)
            if self.size > MAX_NODES:
                raise InputError(f"a node for each of {people:,} people is too many; set `nodes`")
            if scenario.spec.traits.has_spins and kind in ("complete", "annealed"):
                self.expected_degrees = (
                    np.ones(self.size)
                    if kind == "complete"
                    else expected_degrees(self.size, spec).astype(float)
                )
                self.summary.append(("network", f"{self.size:,} nodes, {kind}"))
                return
            self._generator = generator(kind, self.size, spec)
            source = f"generated ({kind}{', fresh for each run' if spec.fresh else ''})"
        else:
            self._given = scenario.graph
            if spec.file:
                from ..graphs.read import read_graph

                with self._inputs.open(spec.file) as file:
                    self._given = read_graph(file, spec)
            assert self._given
            self.size = self._given.nodes
            source = f"{'directed' if self._given.directed else 'undirected'}, "
            weights = self._given.weights
            source += (
                "without weights"
                if weights is None
                else f"with weights of {weights.sum():,.10g} in all"
            )
        edges = int((np.diff(self.shared_graph.ends) != 0).sum())
        self.summary.append(("network", f"{self.size:,} nodes and {edges:,} edges, {source}"))
        if spec.node_types:
            with self._inputs.open(spec.node_types) as file:
                self._add_types(file.table())

    def _grown(self) -> Graph:
        from ..graphs.block_growth import block_law, grown

        spec = self._scenario.spec.network
        if spec.articles is None or spec.block is None or spec.novelty is None:
            raise InputError("blocks needs `articles`, `block` and `novelty`")
        if isinstance(spec.block, str):
            with self._inputs.open(spec.block) as file:
                law = block_law(file.table())
        else:
            law = np.array([spec.block]), np.ones(1)
        rng = np.random.default_rng([self._scenario.spec.seed, SHARED, Use.GRAPH])
        return grown(spec.articles, law, spec.novelty, rng)

    def _add_types(self, table: "Table") -> None:
        """Each row is a type of node: its `population`, and its values of some parameters."""
        sizes, parameters = table.numbers("population"), self._scenario.parameters
        table.require(sizes >= 0, "population", "is negative")
        titles = (spelt_as(title, parameters) for title in table.header)
        self.typed = tuple(name for name in titles if name in parameters)
        if not (self.typed and sizes.any()):
            raise InputError(
                f"it needs some population, and a column for one of {', '.join(parameters)}"
            )
        self._arrays["shares"] = sizes / sizes.sum()
        self._arrays["typed"] = {name: table.numbers(name) for name in self.typed}
        self.summary.append(
            ("node types", f"{len(sizes)}, which differ in {', '.join(self.typed)}")
        )
