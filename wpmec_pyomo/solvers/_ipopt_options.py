"""Ipopt's options, settled once so that both routes get the same."""

import os
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from wpmec_pyomo.backends._program import Controls, OptionError

_DEFAULTS = {
    "tol": 1e-9,
    # Ipopt's own 1e-8 lets a variable that is bounded by zero go negative.
    "bound_relax_factor": 0.0,
}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")


def settled(given: Mapping[str, Any]) -> dict[str, Any]:
    """Ours, then those in the file that `option_file_name` names, then the caller's own."""
    options = dict(given)
    listed = _read(options["option_file_name"]) if options.get("option_file_name") else {}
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


def with_limits(controls: Controls) -> dict[str, Any]:
    options = dict(controls.options)
    if controls.is_retry:
        options.setdefault("max_iter", 300)
    if controls.time_limit is not None:
        # Executables before Ipopt 3.14, such as IDAES's, have no limit on wall time.
        options["max_cpu_time"] = float(controls.time_limit)
    if controls.max_iterations is not None:
        options["max_iter"] = controls.max_iterations
    return options


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        reader = shlex.shlex(Path(path).read_text("utf-8-sig"), posix=True)
        reader.whitespace_split, reader.escape, reader.quotes = True, "", '"'
        words = list(reader)
    except (OSError, TypeError, ValueError) as error:
        raise OptionError(f"ipopt cannot read its option file {path}: {error}") from None
    if len(words) % 2:
        raise OptionError(f"ipopt's option file {path} must hold pairs of a name and a value")
    return dict(zip(words[::2], words[1::2], strict=True))
