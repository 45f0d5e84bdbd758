"""The recovery SDP, given straight to Clarabel. With the rates fixed, energy is linear in bits.

maximise    f ℓ_0/3 + Σ ℓ_k
subject to  Σ a_k ℓ_k + f κ_0 ℓ_0³/T² ≤ E_0(Q),   b_k ℓ_k ≤ E_k(Q),   ℓ_k Σ_i 1/r_ki ≤ T,
            tr Q ≤ P,   Q ⪰ 0,   ℓ ≥ 0,   0 ≤ f ≤ 1

The paper has f = 1, which leaves no interior when no helper is used.
"""

import numpy as np

from wpmec_pyomo.backends import _clarabel
from wpmec_pyomo.backends._cone_program import ConeProgram
from wpmec_pyomo.backends._program import Affine, Block, Controls, Kind, lower_triangle
from wpmec_pyomo.dual._lagrangian import Lagrangian
from wpmec_pyomo.numerics._hermitian import (
    factor_of_entries,
    quadratic_form_weights,
    upper_triangle,
)
from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.proof._results import Results

_CONTROLS = Controls(_clarabel.tolerances(1e-11))


def recover(lagrangian: Lagrangian, multipliers: Array) -> Results:
    """The variables are the entries of Q/P, then f, then each load as a share of its cap."""
    found, duration = lagrangian.maximiser(multipliers), lagrangian.duration
    most = np.where(lagrangian.max_energy > 0, lagrangian.max_energy, 1.0)
    nodes, rank = lagrangian.directions.shape
    caps = np.minimum(duration / found.seconds, lagrangian.max_bits[1:])
    local_energy = lagrangian.cpu_cost[0] * found.local_bits**3 / duration**2
    spent = np.diag(np.append(local_energy, caps * found.helper_joules))
    spent[0, 1:] = caps * found.user_joules
    value = np.append(found.local_bits / 3, caps)

    entries, (i, j) = rank * rank, upper_triangle(rank)
    shares = range(entries, entries + nodes)
    budgets = np.hstack([quadratic_form_weights(lagrangian.directions), -spent / most[:, None]])
    rows = [Affine(dict(enumerate(budget))) for budget in budgets.tolist()]
    rows.append(Affine(dict.fromkeys(np.flatnonzero(i == j).tolist(), -1.0), 1.0))
    rows += [Affine({column: 1.0}) for column in shares]
    rows += [Affine({column: -1.0}, 1.0) for column in shares]
    blocks = [Block(Kind.NONNEGATIVE, [row], factor=1.0) for row in rows]
    blocks.append(Block(Kind.PSD, _real_block(rank)))
    cost = Affine(dict(zip(shares, (value / value.sum()).tolist(), strict=True)))
    problem = ConeProgram(cost, (), -1, 1.0, blocks, [1.0] * (entries + nodes))
    x = np.nan_to_num(problem.solve(_clarabel, _CONTROLS).x)

    bits = np.append(found.local_bits, caps * x[entries + 1 :])
    # The repair stretches these slots, which are those of one bit, to fill the block.
    slots = 1 / np.where(found.rates > 0, found.rates, np.inf)
    slots *= duration / np.maximum(slots.sum(axis=1, keepdims=True), 1e-300)
    factor = lagrangian.batch.basis[0] @ factor_of_entries(x[:entries] * lagrangian.power)
    return Results.of(lagrangian.batch, bits, slots, factor)


def _real_block(rank: int) -> list[Affine]:
    """The lower triangle of [[X, −Y], [Y, X]]."""
    i, j = upper_triangle(rank)
    real: Array = np.zeros((rank, rank), int)
    imag: Array = np.zeros((rank, rank), int)
    real[i, j] = real[j, i] = np.arange(len(i))
    imag[i[i < j], j[i < j]] = imag[j[i < j], i[i < j]] = np.arange(len(i), rank * rank)

    def entry(row: int, column: int) -> Affine:
        a, b = row % rank, column % rank
        if (row < rank) == (column < rank):
            return Affine({real[a, b]: 1.0})
        return Affine({} if a == b else {imag[a, b]: 1.0 if a < b else -1.0})

    return [entry(*position) for position in lower_triangle(2 * rank)]
