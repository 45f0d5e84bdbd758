"""A second law for sending, because a cone that holds eˣ loses the digits of a tiny eˣ − 1.

It is the series n·t·(x + x²/2 + x³/6), which only the package's own solves use. The certificate
judges their answers by the true law all the same.
"""

from typing import Any

from pyomo.core import Var

from wpmec_pyomo.primal.model._terms import nats, noise, send_time
from wpmec_pyomo.scenario._values import Array

_DEGREES = (2, 3)
_CUBE_MATTERS_ABOVE = 1e-3


def declare_series(m: Any) -> None:
    laws = m.laws
    laws.term = Var(laws.links, _DEGREES, initialize=0.0, doc="t x^d, in seconds")

    @laws.PowerCone(laws.links, _DEGREES)
    def term_size(_: Any, k: int, i: int, degree: int) -> Any:
        return laws.term[k, i, degree], send_time(m, k, i), nats(m, k, i), 1 / degree

    @laws.Constraint(laws.links)
    def weak_sending(_: Any, k: int, i: int) -> Any:
        series = nats(m, k, i) + laws.term[k, i, 2] / 2 + laws.term[k, i, 3] / 6
        return noise(m, k, i) * series <= laws.radio_energy[k, i]


def choose_laws(m: Any, weak: Array, exponents: Array) -> None:
    """Give each link the cone or the series. Both arrays are indexed like the links."""
    laws = m.laws
    for link in laws.links:
        has_cube = bool(weak[link] and exponents[link] >= _CUBE_MATTERS_ABOVE)
        _switch(laws.sending[link], not weak[link])
        _switch(laws.weak_sending[link], weak[link])
        _switch(laws.term_size[*link, 2], weak[link])
        _switch(laws.term_size[*link, 3], has_cube)
        laws.term[*link, 3].fix(0.0, skip_validation=True)
        laws.term[*link, 3].fixed = not has_cube


def _switch(part: Any, on: bool) -> None:
    part.activate() if on else part.deactivate()
