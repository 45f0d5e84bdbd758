"""How the kernel's functions are compiled."""

import numba

# Division by zero gives infinity, as in NumPy; the solver checks for that where it matters.
# "contract" allows fused multiply-adds, but no reordering and no assumption of finite values.
ENTRY_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_OPTIONS = {**ENTRY_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
allocating = numba.njit(**_OPTIONS, _nrt=True)
# Counting references to arrays costs more than the arithmetic on a 4 × 4 matrix.
compiled = numba.njit(**_OPTIONS, _nrt=False)
