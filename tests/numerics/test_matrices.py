import numpy as np
import pytest

from wpmec_pyomo.numerics import _jit, _matrices


@pytest.mark.parametrize("size", [1, 2, 4, 8, 9])
@pytest.mark.parametrize("second", [1.0, 1 - 1e-9, 0.3, 0.0])
def test_the_largest_eigenvalue_is_tight_and_never_low(size, second):
    random = np.random.default_rng(size)
    vectors = np.linalg.qr(random.normal(size=(size, size, 2)) @ [1, 1j]).Q
    squares = np.zeros((4, size, size), complex)
    squares[0] = vectors * np.append(1, np.full(size - 1, second)) @ vectors.conj().T
    assert -2e-15 <= _jit.interpret(_matrices.largest_eigenvalue, squares) - 1 < 2e-14
