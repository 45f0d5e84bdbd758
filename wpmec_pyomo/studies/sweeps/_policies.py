"""One's own policies: their names, their files, and the trip to a worker."""

import sys
import traceback
from collections.abc import Callable, Mapping
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from wpmec_pyomo.physics._schemes import SCHEME_NAMES
from wpmec_pyomo.scenario._errors import ScenarioError, located, shown, suggestion
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._values import read_name
from wpmec_pyomo.studies.sweeps._sources import Source

Function = Callable[[Scenario], Any]
_REGISTERING = ("pyomo.environ", "wpmec_pyomo.plugins")


class Policy(NamedTuple):
    name: str
    fingerprint: str
    code: Function | bytes

    @property
    def function(self) -> Function:
        return _unpacked(self.name, self.code) if isinstance(self.code, bytes) else self.code

    def packed(self) -> "Policy":
        """With all of its author's code inside, since a worker need not have their files."""
        import cloudpickle

        modules = [
            sys.modules[name]
            for name in Source(self.code).modules - set(cloudpickle.list_registry_pickle_by_value())
            if name in sys.modules
        ]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            # The top of the author's file does not run again, but may have registered solvers.
            imports = [sys.modules[name] for name in _REGISTERING if name in sys.modules]
            return self._replace(code=cloudpickle.dumps((imports, self.code)))
        except Exception as error:
            raise ScenarioError(
                f"the policy {self.name} cannot be sent to workers ({error}); "
                "make that object inside the function, or use one worker"
            ) from None
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


@lru_cache(maxsize=8)
def _unpacked(name: str, code: bytes) -> Function:
    import cloudpickle

    try:
        return cloudpickle.loads(code)[1]
    except Exception as error:
        raise ScenarioError(
            f"a worker cannot load the policy {name} ({type(error).__name__}: {error}); "
            "install the same Python and packages everywhere"
        ) from None


def read_policies(given: object) -> dict[str, Policy]:
    if not isinstance(given, Mapping):
        raise ScenarioError(
            f"policies: expected a mapping of names to functions, not {shown(given)}"
        )
    for name, function in given.items():
        with located(f"policies: {shown(name)}"):
            if read_name(name).strip() != name or name[:1] in ("", "=", "+", "-", "@"):
                raise ScenarioError("a name must not start like a formula, or be or end in a space")
            if all(part.strip() in SCHEME_NAMES for part in name.split("+")):
                raise ScenarioError("is the name of a scheme; choose another")
            if name == "nan":
                raise ScenarioError("would read as a missing value; choose another name")
            if not callable(function):
                raise ScenarioError(f"expected a function of a scenario, not {shown(function)}")
    return {name: Policy(name, Source(code).fingerprint, code) for name, code in given.items()}


def load_policies(references: list[str]) -> dict[str, Function]:
    """Each reference is FILE.py:FUNCTION."""
    modules: dict[str, ModuleType] = {}
    policies = {}
    for reference in references:
        file, _, name = reference.rpartition(":")
        with located(f"--policy {reference}"):
            if not file or not name.isidentifier():
                raise ScenarioError("expected FILE.py:FUNCTION")
            if name in policies:
                raise ScenarioError(f"there is a policy named {name} already")
            if file not in modules:
                modules[file] = _run_file(Path(file), f"wpmec_policy_{len(modules)}")
            offered = {key: item for key, item in vars(modules[file]).items() if callable(item)}
            if name not in offered:
                hint = f"; {suggestion(name, offered)}" if offered else ""
                raise ScenarioError(f"the file has no function {name}{hint}")
            policies[name] = offered[name]
    return policies


def _run_file(path: Path, name: str) -> ModuleType:
    """As Python runs a script, which may import its neighbours, but not as `__main__`."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise ScenarioError(f"cannot be read: {error.strerror}") from None
    sys.modules[name] = module = ModuleType(name)
    module.__file__ = file = str(path.resolve())
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.insert(0, folder)
    try:
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        where = "".join([f"line {f.lineno}: " for f in frames if f.filename == file][-1:])
        raise ScenarioError(f"{where}{type(error).__name__}: {error}") from None
    return module
