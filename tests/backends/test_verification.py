"""Wrong answers, handed straight to the test of a verdict."""

import numpy as np
import pytest

from wpmec_pyomo.backends._cone_program import ConeProgram
from wpmec_pyomo.backends._program import Affine, Block, Kind
from wpmec_pyomo.backends._scaling import Scaling
from wpmec_pyomo.backends._verification import (
    Tolerances,
    verify_infeasibility,
    verify_optimum,
    verify_ray,
)

X, Y = Affine({0: 1.0}), Affine({1: 1.0})


@pytest.fixture(params=[1e-9, 1, 1e9])
def scaling(request):
    """No guess of the sizes may let a wrong answer pass."""
    return Scaling(np.full(2, float(request.param)), np.zeros(2), 1 / request.param)


def program(cost, rows, equations=(), cones=()):
    blocks = [Block(Kind.ZERO, [row]) for row in equations]
    blocks += [Block(Kind.NONNEGATIVE, [row]) for row in rows]
    return ConeProgram(Affine(dict(enumerate(cost))), (), 1, None, [*blocks, *cones], [None] * 2)


def is_optimum(given, x, y, scaling):
    x, y = np.array(x, float), np.array(y, float)
    with np.errstate(all="ignore"):
        found = verify_optimum(given, x, y, scaling, Tolerances(1e-6, 1e-12))
    return found.failed_at is None and given.objective(found.x)


def test_huge_multipliers_of_dependent_rows_hide_nothing(scaling):
    given = program([1, 2], [X, Y], [Affine({0: 1.0, 1: 1.0}, -1)] * 2)
    assert is_optimum(given, [1, 0], [0.5, 0.5, 0, 1], scaling) == 1
    for huge in (1e6, 1e13, 1e22):
        for x in ([0.5, 0.5], [0, 1]):
            assert is_optimum(given, x, [huge + 2, -huge, 0, 0], scaling) in (False, 1)


def test_a_penalty_does_not_widen_the_gap(scaling):
    given = program([1, 1e12], [Affine({0: 1.0, 1: 1.0}, -1), X, Y])
    assert is_optimum(given, [1, 0], [1, 0, 1e12], scaling) == 1
    assert not is_optimum(given, [2, 0], [1, 0, 1e12], scaling)


def test_a_cone_is_tested_in_its_own_units(scaling):
    cone = Block(Kind.SECOND_ORDER, [X, Affine({}, 3e-20), Affine({}, 4e-20)])
    given = program([1, 0], [], cones=[cone])
    assert is_optimum(given, [5e-20, 0], [1, -0.6, -0.8], scaling) == 5e-20
    assert is_optimum(given, [4e-20, 0], [1, -0.6, -0.8], scaling) in (
        False,
        pytest.approx(5e-20, abs=0),
    )


@pytest.mark.parametrize("slope", [1, 1 - 1e-8])
def test_only_parallel_rows_give_a_certificate(scaling, slope):
    apart = program([1, 0], [Affine({0: 1.0, 1: -1.0}, -1), Affine({0: -slope, 1: 1.0})])
    strip = program([-1, 0], [Affine({0: -1.0, 1: 1.0}, 1), Affine({0: slope, 1: -1.0})])
    with np.errstate(all="ignore"):
        farkas = verify_infeasibility(apart, np.zeros(2), np.ones(2), scaling, 1e-6)
        ray = verify_ray(strip, np.ones(2), scaling, 1e-6)
    assert (farkas.failed_at is None, ray.failed_at is None) == (slope == 1, slope == 1)
