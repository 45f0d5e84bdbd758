"""Rivals are routes that a scheme forbids to use together: a user's, or a helper's.

Masks and loads are draws × routes.
"""

import numpy as np

from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import HELPERS, USERS


def rivals_of(batch: Batch, routes: Array) -> Array:
    """A mask of the rivals of each of these routes."""
    sides, width, each = batch.scheme.exclusive, batch.helpers + 1, np.arange(batch.routes)
    user, column = np.divmod(routes[:, None], width)
    of_user = (each // width == user) & (USERS in sides)
    of_helper = (each % width == column) & (column > 0) & (HELPERS in sides)
    return (of_user | of_helper) & (each != routes[:, None])


def rival_totals(batch: Batch, loads: Array) -> Array:
    """For each route, the sum of its rivals' loads."""
    table = loads.reshape(len(loads), batch.users, batch.helpers + 1)
    found = np.zeros(table.shape)
    if USERS in batch.scheme.exclusive:
        found += table.sum(axis=2, keepdims=True) - table
    if HELPERS in batch.scheme.exclusive:
        found[..., 1:] += (table.sum(axis=1, keepdims=True) - table)[..., 1:]
    return found.reshape(loads.shape)


def overused_nodes(batch: Batch, used: Array) -> Array:
    """Draws × nodes: who uses more routes than the scheme allows."""
    table, sides = used.reshape(len(used), batch.users, batch.helpers + 1), batch.scheme.exclusive
    users, helpers = table.sum(axis=2) > 1, table[..., 1:].sum(axis=1) > 1
    return np.hstack([users & (USERS in sides), helpers & (HELPERS in sides)])


def heaviest_routes(batch: Batch, loads: Array) -> Array:
    """A mask without rivals, which takes the routes with a positive load from the heaviest down."""
    left, kept = np.where(loads > 0, loads, 0.0), np.zeros(loads.shape, bool)
    while len(rows := np.flatnonzero(left.any(axis=1))):
        routes = left[rows].argmax(axis=1)
        kept[rows, routes], left[rows, routes] = True, 0.0
        left[rows] *= ~rivals_of(batch, routes)
    return kept
