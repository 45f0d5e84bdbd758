"""Holding one method's answer against another's."""

ROUNDING = 1e-11


def under_bound(bits: float, bound: float) -> bool:
    return bits <= bound * (1 + ROUNDING)


def label(method: str, solver: object) -> str:
    return f"{method}/{solver}" if isinstance(solver, str) and solver else method
