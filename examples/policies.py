"""A policy of one's own, to set beside the optimum:

wpmec sweep examples/power.toml --out power --policy examples/policies.py:best_single_helper
"""

import numpy as np

import wpmec_pyomo as wp


def best_single_helper(scenario: wp.Scenario) -> wp.Solution:
    """Solve with each helper alone, by cutting the links to the others, and keep the best."""
    alone = [scenario.replace(link_gains=gains) for gains in np.diag(scenario.link_gains)]
    return max(wp.solve_many(alone or [scenario]), key=lambda solution: solution.total_bits)
