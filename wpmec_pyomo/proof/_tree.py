"""The proof for a scheme with rival routes: a branch-and-bound tree, with prices at its leaves.

A split on a route has two sides. On the first that route is closed, and on the second its rivals
are. Every legal allocation lies on one side at least, so the largest of the leaves' dual functions
bounds them all.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics._allocation import finite_array
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._rivals import rivals_of
from wpmec_pyomo.proof._evaluation import certified
from wpmec_pyomo.proof._results import Results
from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.scenario._scenario import frozen

LEAF = -1
Prices = tuple[Array, ...]
"""λ, ν and v, each with a row for each draw."""
# Routes of leaves that are evaluated in one go, which bounds the memory.
_ROUTES_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False, repr=False)
class Search:
    """The tree of a branch-and-bound search, which proves its bound.

    Attributes
    ----------
    splits : ndarray of int
        The tree in preorder. A split on route (u, j) is u·(K+1) + j, and a leaf is −1. After a
        split comes the side where the route is closed, and then the side where its rivals are.
    energy_prices, received_prices : ndarray, shape (leaves, U+K)
    bit_prices : ndarray, shape (leaves, U)
    """

    splits: Array
    energy_prices: Array
    received_prices: Array
    bit_prices: Array

    def __repr__(self) -> str:
        return f"<Search with {len(self.energy_prices):,} leaves>"


def read_search(given: object, batch: Batch) -> Search:
    """Check the form of a `Search`, or of a mapping with its fields, but not what it proves."""
    keys = [field.name for field in fields(Search)]
    with located("search"):
        table = vars(given) if isinstance(given, Search) else given
        if not isinstance(table, Mapping) or not all(key in table for key in keys):
            raise ScenarioError(f"expected a solution's search, with {', '.join(keys)}")
        splits, *prices = (finite_array(key, table[key], float) for key in keys)
        if splits.ndim > 1 or (splits % 1).any():
            raise ScenarioError("splits: expected a list of whole numbers")
        widths = (batch.nodes, batch.nodes, batch.users)
        for key, array, width in zip(keys[1:], prices, widths, strict=True):
            if array.size % width or (array.ndim > 1 and array.shape[1:] != (width,)):
                raise ScenarioError(
                    f"{key}: has shape {array.shape}, but needs {width} for each leaf"
                )
    # MATLAB's jsonencode drops the brackets round a single row or number.
    rows = (array.reshape(-1, width) for array, width in zip(prices, widths, strict=True))
    return Search(frozen(np.clip(splits, -2, batch.routes).astype(int).ravel()), *rows)


def leaf_routes(batch: Batch, search: Search) -> Array | None:
    """The open routes at each leaf, for a batch of one, or None if the splits are no whole tree."""
    waiting, leaves = [batch.open_routes[0]], []
    for split in search.splits:
        if not (waiting and LEAF <= split < batch.routes):
            return None
        mask = waiting.pop()
        if split == LEAF:
            leaves.append(mask)
        else:
            waiting.extend(split_routes(batch, mask[None], split[None])[::-1, 0])
    counts = {len(search.energy_prices), len(search.received_prices), len(search.bit_prices)}
    return np.array(leaves) if not waiting and counts == {len(leaves)} else None


def split_routes(batch: Batch, masks: Array, routes: Array) -> Array:
    """The open routes on the two sides of each split, as 2 × splits × routes."""
    return np.array(
        [masks & (np.arange(batch.routes) != routes[:, None]), masks & ~rivals_of(batch, routes)]
    )


def bounds_at(batch: Batch, prices: Prices) -> Results:
    """The dual function of each draw, with its slope in the power for a whole block of charging."""
    empty = Results.blank(batch).with_prices(*prices)
    empty.charging_time[:] = batch.values("block_duration")
    return certified(batch, empty)


def searched_bound(batch: Batch, search: Search) -> float:
    """What a tree proves for a batch of one. It is infinite unless the tree covers every choice."""
    if (masks := leaf_routes(batch, search)) is None:
        return np.inf
    bounds, step = [], max(_ROUTES_AT_ONCE // (batch.routes + batch.channels[0].size), 1)
    for rows in (slice(first, first + step) for first in range(0, len(masks), step)):
        leaves = batch.take(np.zeros(len(masks[rows]), int)).with_routes(masks[rows])
        prices = search.energy_prices[rows], search.received_prices[rows], search.bit_prices[rows]
        bounds.append(bounds_at(leaves, prices).upper_bound.max())
    return max(bounds)


def with_bounds(results: Results, bounds: Array) -> Results:
    with np.errstate(all="ignore"):
        gaps = np.where(bounds > 0, 1 - results.objective / bounds, 0.0)
    return results._replace(upper_bound=bounds, gap=gaps)
