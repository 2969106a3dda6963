"""Growth by blocks with preferential selection (Ilnytskyi et al. 2021, section 5.3)."""

import numpy as np
from scipy import sparse

from ..common.errors import InputError
from ..io.table import Table
from .graph import Graph

MAX_USES = 5 * 10**7
MAX_PAIRS = 2 * 10**9
MAX_BLOCK = 2000


def block_law(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The sizes that a table lists, and the share of each."""
    sizes, counts = table.numbers("size"), table.numbers("count")
    table.require(
        (sizes >= 1) & (sizes <= MAX_BLOCK) & (sizes % 1 == 0),
        "size",
        f"is not a whole number from 1 to {MAX_BLOCK:,}",
    )
    table.require_distinct(sizes.astype(int), "size")
    table.require((counts >= 0) & counts.any(), "count", "is negative, or all the counts are 0")
    order = np.argsort(sizes)
    return sizes[order].astype(int), counts[order] / counts.sum()


def grown(
    articles: int, law: tuple[np.ndarray, np.ndarray], novelty: float, rng: np.random.Generator
) -> Graph:
    """Each article links all its concepts. One is new by chance, or when no old one is left."""
    if articles * (law[1] @ law[0]) > MAX_USES or articles * (law[1] @ law[0] ** 2) > MAX_PAIRS:
        raise InputError(
            f"the limits are {MAX_USES:,} uses of concepts and {MAX_PAIRS:,} pairs within articles"
        )
    sizes = rng.choice(law[0], articles, p=law[1])
    ends, novel = np.cumsum(sizes), rng.binomial(sizes, novelty)
    # Every use so far. A random one of them is a concept drawn in proportion to its articles.
    uses, concepts, tries = np.empty(ends[-1], np.int32), 0, 16
    for start, end, new in zip((ends - sizes).tolist(), ends.tolist(), novel.tolist(), strict=True):
        wanted = min(end - start - new, concepts)
        found = dict.fromkeys(range(concepts) if wanted == concepts else ())
        while len(found) < wanted:
            found.update(dict.fromkeys(uses[rng.integers(start, size=tries)].tolist()))
            tries = min(2 * tries, 1 << 16) if len(found) < wanted else max(16, int(0.9 * tries))
        new = end - start - wanted
        uses[start:end] = [*list(found)[:wanted], *range(concepts, concepts + new)]
        concepts += new
    used = sparse.csr_array((np.ones(len(uses), bool), uses, np.r_[0, ends]), (articles, concepts))
    links = sparse.triu(used.T @ used, 1, format="coo")
    if not links.nnz:
        raise InputError("no article has two concepts, so the graph has no edges")
    return Graph(concepts, np.stack([links.row, links.col], 1).astype(np.int32))
