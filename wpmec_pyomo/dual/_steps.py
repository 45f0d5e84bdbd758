"""The steps of the paper's algorithm, one call each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wpmec_pyomo.dual._lagrangian import Lagrangian, Maximiser, beyond_the_paper
from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics._allocation import Allocation, finite_array
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import JOINT, scheme_named
from wpmec_pyomo.proof._evaluation import repair_and_certify
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._scenario import Scenario, require_scenario


class Multipliers(NamedTuple):
    """The Lagrange multipliers of the paper's problem.

    Attributes
    ----------
    energy : array_like, shape (K+1,)
        λ for each node's energy, in bits per joule.
    time : array_like, shape (K,)
        μ for each helper's time, in bits per second.
    power : float
        ρ for the transmit power, in bits per watt.
    """

    energy: ArrayLike
    time: ArrayLike
    power: float


class DualProblem:
    """The Lagrange dual of one scenario, step by step as in the paper.

    A scheme has no μ unless it is "joint", and no multipliers for a helper that it leaves out
    or that cannot work. Those entries are ignored. All others must be positive.

    Parameters
    ----------
    scenario : Scenario
        A problem with the paper's ideal devices.
    scheme : {"joint", "equal-time", "local-only"}, default "joint"

    Raises
    ------
    ScenarioError
        If the problem is not the paper's, or the user harvests nothing. The methods raise it for
        multipliers of the wrong shape.
    """

    def __init__(self, scenario: Scenario, scheme: str = JOINT) -> None:
        require_scenario(scenario)
        if cause := beyond_the_paper(scenario, scheme_named(scheme).name):
            raise ScenarioError(f"DualProblem {cause}")
        batch = Batch.of(scenario, scheme=scheme)
        if not batch.network.nodes[0]["max_energy"] > 0:
            raise ScenarioError("the user harvests nothing, so the optimum is 0 and has no dual")
        self._lagrangian = Lagrangian(batch)

    def local_bits(self, multipliers: Multipliers) -> float:
        """Find the user's own load that maximises the Lagrangian.

        Parameters
        ----------
        multipliers : Multipliers

        Returns
        -------
        float
            ℓ_0 = T/√(3λ_0κ_0).
        """
        return self._maximiser(multipliers).local_bits

    def rates(self, multipliers: Multipliers) -> Array:
        """Find each stage's best rate, from Lambert's W and a cube root.

        Parameters
        ----------
        multipliers : Multipliers

        Returns
        -------
        ndarray, shape (K, 3)
            r_ki = ℓ_k/t_ki, in bits per second.
        """
        return self._maximiser(multipliers).rates

    def profit_per_bit(self, multipliers: Multipliers) -> Array:
        """Find what a bit at each helper adds to the Lagrangian, at the best rates.

        Parameters
        ----------
        multipliers : Multipliers

        Returns
        -------
        ndarray, shape (K,)
            M_k. In the joint scheme it is at most 0 for a finite dual, and 0 for a helper in use.
        """
        return self._maximiser(multipliers).profit

    def dual_function(self, multipliers: Multipliers) -> float:
        """Evaluate the dual function.

        Parameters
        ----------
        multipliers : Multipliers

        Returns
        -------
        float
            An upper bound on the bits; infinite unless F ⪯ 0 and all M_k ≤ 0, to 1e-12.
        """
        return self._lagrangian.cut(self._flat(multipliers), 1e-12).value

    def subgradient(self, multipliers: Multipliers) -> Multipliers:
        """Find the direction of the ellipsoid method's cut.

        Parameters
        ----------
        multipliers : Multipliers

        Returns
        -------
        Multipliers
            A subgradient of the dual function or, where that is infinite, of a violated constraint.
        """
        cut = self._lagrangian.cut(self._flat(multipliers), 1e-12)
        return Multipliers(*self._lagrangian.split(cut.gradient * self._lagrangian.free))

    def recover(self, multipliers: Multipliers) -> Allocation:
        """Fix the rates, solve the recovery SDP, and make its answer exactly feasible.

        Parameters
        ----------
        multipliers : Multipliers

        Returns
        -------
        Allocation
            It is optimal if the multipliers are.
        """
        from wpmec_pyomo.dual._recovery import recover  # It loads Clarabel.

        answer = recover(self._lagrangian, self._positive(multipliers))
        found = repair_and_certify(self._lagrangian.batch, answer)
        return Allocation(found.bits[0], found.slots[0, 1:], factor=found.factor[0])

    def _maximiser(self, multipliers: Multipliers) -> Maximiser:
        return self._lagrangian.maximiser(self._positive(multipliers))

    def _positive(self, multipliers: Multipliers) -> Array:
        if ((point := self._flat(multipliers))[self._lagrangian.free] <= 0).any():
            raise ScenarioError(
                "multipliers: must be positive; give a tiny value for an idle helper"
            )
        return point

    def _flat(self, multipliers: Multipliers) -> Array:
        parts = [finite_array("multipliers", part, float) for part in multipliers]
        helpers = self._lagrangian.helpers
        if [part.shape for part in parts] != [(helpers + 1,), (helpers,), ()]:
            raise ScenarioError(
                f"multipliers: need {helpers + 1} for energy, {helpers} for time and 1 for power"
            )
        return np.hstack(parts) * self._lagrangian.free
