"""Scale a cone program around an iterate, to help a first-order solver that has slowed down.

Such a solver moves a slack at the speed of its dual. So it creeps in a cone that is worth little,
and all the more when the point there is far from the typical one.
"""

import numpy as np
from scipy.sparse import block_diag, csc_matrix, diags, identity

from wpmec_pyomo.backends._balance import view_of
from wpmec_pyomo.backends._program import Array, Block, ConeProgram, Kind

_FLOOR, _LEAST_SHARE, _TINY = 1e-3, 1e-6, 1e-100


def row_map(program: ConeProgram, x: Array, y: Array, s: Array) -> tuple[csc_matrix, csc_matrix]:
    """A map D of the cones onto themselves, and its inverse.

    It centres each curved cone on its slack s, and gives each block the size of the cube root of
    its share of the objective.
    """
    curved = [block for block in program.blocks if block.kind >= Kind.EXPONENTIAL]
    maps = np.reshape([_centring(block, block.part(s)) for block in curved], (-1, 3, 3))
    flat = identity(len(s) - 3 * len(curved))
    forward, back = (block_diag([flat, *each], "csc") for each in (maps, np.linalg.inv(maps)))
    matrix, offset, y = abs(forward @ program.matrix()), abs(forward @ program.offset), back.T @ y
    starts = [block.start for block in program.blocks]
    primal = np.maximum.reduceat(matrix @ np.maximum(abs(x), _FLOOR) + offset, starts) + _TINY
    # The largest dual that a row could have without upsetting the balance of one of its columns.
    balance = matrix.T @ abs(y) + abs(program.cost) + _TINY
    dual = 1 / (np.maximum.reduceat(matrix @ (1 / balance), starts) + _TINY)
    share = primal * np.maximum(dual, np.maximum.reduceat(abs(y), starts))
    weights = np.cbrt(np.maximum(share / share.max(), _LEAST_SHARE)) / primal
    weights = np.repeat(weights, [len(block.rows) for block in program.blocks])
    return diags(weights) @ forward, back @ diags(1 / weights)


def _centring(block: Block, slack: Array) -> Array:
    typical = np.maximum(abs(slack), _FLOOR).tolist()
    view, mix = view_of(Block(block.kind, block.rows, block.alpha, typical=typical), ()), np.eye(3)
    mix[:2, :2] = view.mix or np.eye(2)
    return np.diag(view.factors) @ mix
