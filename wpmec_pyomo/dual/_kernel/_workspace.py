"""The arrays that one solve works in."""

from typing import NamedTuple

import numpy as np

from wpmec_pyomo.physics._response import RESPONSE
from wpmec_pyomo.physics._scalar import allocating, scalar
from wpmec_pyomo.scenario._values import Array

# Layers of the stack of r × r matrices.
Q, SLACK, INVERSE, Q_STEP, SLACK_STEP, TARGET, LOWER, SCRATCH, SCRATCH_2 = range(9)
IDENTITY, BEAMS, RELATIVE_STEP = range(9, 12)  # The last is S⁻¹ΔS.
# Layers of the stack with a row for each node: uᴴ, and that times a matrix.
U, U_Q, U_INVERSE, U_SCRATCH = range(4)


class Workspace(NamedTuple):
    squares: Array
    rows: Array
    columns: Array
    """u as columns, and a scratch copy."""
    grams: Array
    system: Array
    vector: Array
    """A right-hand side or solution of the Newton system: the prices, and then ρ."""
    responses: Array


@scalar
def is_low_rank(rank: int, nodes: int) -> bool:
    """Whether the Newton matrix is cheaper to factor as a few columns than entry by entry."""
    return 3 * (rank * rank + 2) + 12 < nodes


@allocating
def workspace(rank: int, nodes: int, prices: int) -> Workspace:
    size, width = prices + 1, rank * rank + 2
    dense = not is_low_rank(rank, nodes)
    squares = np.zeros((12, rank, rank), np.complex128)
    for i in range(rank):
        squares[IDENTITY, i, i] = 1
    return Workspace(
        squares,
        np.zeros((4, nodes, rank), np.complex128),
        np.zeros((2, rank, nodes), np.complex128),
        np.zeros((2, nodes * dense, nodes * dense), np.complex128),
        np.zeros((1, size, size) if dense else (3, size, width + 1)),
        np.zeros(size),
        np.zeros(nodes, RESPONSE),
    )
