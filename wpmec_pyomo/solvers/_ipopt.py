"""`SolverFactory("wpmec.ipopt")` and its options, by whichever route the machine has."""

import os
import re
import shlex
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from pyomo.common.errors import ApplicationError
from pyomo.opt import SolverFactory

from wpmec_pyomo._interrupts import HeldInterrupt
from wpmec_pyomo.backends._program import Controls, OptionError
from wpmec_pyomo.solvers._base import PluginResult, PluginSolver, version_numbers
from wpmec_pyomo.solvers._ipopt_discovery import EMBEDDED, ROUTES, Executable, describe, find_ipopt
from wpmec_pyomo.solvers._model_parts import ModelParts


@SolverFactory.register("wpmec.ipopt", doc="Ipopt, from an executable or the CasADi wheel")
class Ipopt(PluginSolver):
    """A plugin for smooth models, which runs the first Ipopt that it finds.

    Parameters
    ----------
    executable : str or path, optional
        The Ipopt to run.
    route : {"embedded", "executable"}, optional
        Use only the Ipopt inside CasADi, or only an executable.
    """

    def __init__(
        self,
        executable: str | os.PathLike[str] | None = None,
        route: str | None = None,
        **keywords: Any,
    ) -> None:
        super().__init__(**{"type": "wpmec.ipopt", **keywords})
        self._named, self._route = executable, route

    def available(self, exception_flag: bool = True) -> bool:
        try:
            if (found := self._find()) is not None:
                describe(found)
        except ApplicationError:
            if exception_flag:
                raise
            return False
        return True

    def describe(self) -> str:
        """The version, route and origin of the Ipopt that would run."""
        if (found := self._find()) is not None:
            return describe(found)
        with HeldInterrupt():
            from wpmec_pyomo.solvers import _ipopt_routes

        return _ipopt_routes.describe_embedded()

    def answer(self, model: Any, controls: Controls) -> PluginResult:
        controls = replace(controls, options=_merged_options(controls.options))
        parts, found = ModelParts(model, self.name, takes_cones=False), self._find()
        details = self.describe()
        with HeldInterrupt() as interrupt:
            from wpmec_pyomo.solvers import _ipopt_routes, _smooth_model

            smooth = _smooth_model.SmoothModel(parts, interrupt, is_embedded=found is None)
            if found is None:
                return smooth.answer(_ipopt_routes.solve_embedded, controls, details)
            return smooth.answer(
                partial(_ipopt_routes.solve_by_executable, found), controls, details
            )

    def _get_version(self) -> tuple[int, ...]:
        return version_numbers(self.describe())

    def _find(self) -> Executable | None:
        # Checked here, since SolverFactory turns a constructor's error into a mere warning.
        if self._route not in (None, *ROUTES):
            raise ApplicationError(f"unknown route {self._route!r}; choose {' or '.join(ROUTES)}")
        if self._named and self._route == EMBEDDED:
            raise ApplicationError("an executable was named, but the route is embedded")
        return find_ipopt(self._named or self._route)


_DEFAULTS = {
    "tol": 1e-9,
    # Ipopt's own 1e-8 lets a variable that is bounded by zero go negative.
    "bound_relax_factor": 0.0,
}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")


def _merged_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The defaults, overridden by the file in `option_file_name`, and that by the given options."""
    options = dict(given)
    listed = (
        _read_option_file(options["option_file_name"]) if options.get("option_file_name") else {}
    )
    options = _DEFAULTS | listed | options
    options.pop("option_file_name", None)
    for name, setting in options.items():
        if not name.replace(".", "_").isidentifier() or re.search(r'["\r\n]', str(setting)):
            raise OptionError(f"ipopt cannot take the option {name!r} = {setting!r}")
        if name == "output_file" and setting:  # An executable runs in a temporary folder.
            options[name] = os.path.abspath(setting)
        elif isinstance(setting, str) and _NUMBER.fullmatch(setting):
            is_whole = setting.lstrip("+-").isdigit()
            options[name] = int(setting) if is_whole else float(setting.lower().replace("d", "e"))
    if options.get("nlp_scaling_method") == "user-scaling":
        options["nlp_scaling_method"] = "none"  # The user's factors are in the problem already.
    return options


def _read_option_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        reader = shlex.shlex(Path(path).read_text("utf-8-sig"), posix=True)
        reader.whitespace_split, reader.escape, reader.quotes = True, "", '"'
        words = list(reader)
    except (OSError, TypeError, ValueError) as error:
        raise OptionError(f"ipopt cannot read its option file {path}: {error}") from None
    if len(words) % 2:
        raise OptionError(f"ipopt's option file {path} must hold pairs of a name and a value")
    return dict(zip(words[::2], words[1::2], strict=True))
