"""What makes a cone a Pyomo component: indices, rules, activity and printing."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.common.numeric_types import check_if_numeric_type, native_numeric_types
from pyomo.core.base.component import ActiveComponentData, ModelComponentFactory
from pyomo.core.base.indexed_component import ActiveIndexedComponent
from pyomo.core.base.initializer import Initializer
from pyomo.core.base.set import SetData
from pyomo.core.expr.numvalue import value

from wpmec_pyomo.cones._guard import guard_cones

OMITTED: Any = type("Omitted", (), {"__repr__": lambda _: "..."})()


class _OneCone:
    """A scalar cone, or one member of an indexed cone."""

    __slots__ = ()
    _terms: tuple[Any, ...]
    name: str
    parent_component: Any

    @property
    def arguments(self) -> tuple[Any, ...]:
        """The expressions in the cone's own order; a matrix is listed row by row."""
        return self._terms[: self.parent_component()._ARGUMENT_COUNT]

    @property
    def alpha(self) -> float:
        """A power cone's exponent."""
        if not (rest := self._terms[len(self.arguments) :]):
            raise AttributeError(f"{self.name} is not a PowerCone, so it has no alpha")
        if type(rest[0]) not in native_numeric_types and not rest[0].is_fixed():
            raise ValueError(f"the alpha of {self.name} must not be a variable")
        if not 0 < (alpha := float(value(rest[0]))) < 1:
            raise ValueError(f"the alpha of {self.name} must lie between 0 and 1, not {alpha}")
        return alpha

    @property
    def order(self) -> int:
        """The number of rows of a semidefinite cone's real matrix."""
        if not self.parent_component()._IS_MATRIX:
            raise AttributeError(f"{self.name} is not a matrix, so it has no order")
        return math.isqrt(len(self._terms))

    def violation(self) -> float:
        """Measure how far the variables' current values break the cone's inequality.

        Returns
        -------
        float
            0 inside the cone.
        """
        return self._violation_at([value(term) for term in self._terms])

    def set_value(self, arguments: Any) -> None:
        """Replace the cone's arguments.

        Parameters
        ----------
        arguments : tuple or matrix
            As a rule would return them.
        """
        component = self.parent_component()
        self._terms = component._checked(component._unpacked(arguments))  # type: ignore[misc]

    def _violation_at(self, numbers: Sequence[float]) -> float:
        with np.errstate(all="ignore"):
            excess = float(self.parent_component()._excess(np.array(numbers, float)))
        return math.inf if math.isnan(excess) else max(0.0, excess)


class ConeData(_OneCone, ActiveComponentData):
    """A member of an indexed cone. Its kind is that of its `parent_component()`."""

    __slots__ = ("_terms",)

    def __init__(self, component: "Cone") -> None:
        ActiveComponentData.__init__(self, component)


@ModelComponentFactory.register("A constraint that affine expressions lie in a convex cone.")
class Cone(_OneCone, ActiveIndexedComponent):
    """The component type of all cones, as in `model.component_objects(Cone)`.

    Parameters
    ----------
    arguments : iterable
        Those of a scalar cone, or else the index sets.
    rule : callable, optional
        Returns the arguments for each index.
    **keywords
        Those of any Pyomo component, such as `doc`.
    """

    _ComponentDataClass = ConeData
    _PARAMETERS: tuple[str, ...] = ("arguments",)
    _MEANING = ""
    _ARGUMENT_COUNT: int | None = None
    _IS_MATRIX = False

    def __init__(self, arguments: Iterable[Any], *, rule: Any = None, **keywords: Any) -> None:
        if keywords.pop("ctype", None) is Cone:  # Pyomo's Reference passes one index set, and this.
            arguments = [arguments]
        given = [argument for argument in arguments if argument is not OMITTED]
        is_whole = rule is None and not all(isinstance(argument, SetData) for argument in given)
        if not is_whole and any(type(argument) in native_numeric_types for argument in given):
            raise TypeError(f"{self._usage()} from its rule; beside a rule go only index sets")
        ActiveIndexedComponent.__init__(self, *(() if is_whole else given), ctype=Cone, **keywords)
        self._rule = Initializer(rule, treat_sequences_as_mappings=False)
        if is_whole:
            self._terms, self._data[None] = self._checked(given), self
        elif rule is None and not given:
            raise TypeError(f"{self._usage()}, or index sets and a rule")

    def construct(self, data: object = None) -> None:
        block = self.parent_block()
        if block is not None:
            guard_cones(block, Cone)
        if self._constructed:
            return
        # Not True, so that Pyomo calls again if the cone moves to a block that has no guard.
        self._constructed: int = 1
        for index_set in self._anonymous_sets or ():
            index_set.construct()
        rule, self._rule = self._rule, None  # Most rules cannot be pickled.
        if rule is None:
            return
        for index in rule.indices() if rule.contains_indices() else self.index_set():
            arguments = rule(block, index)
            try:
                if rule.contains_indices():
                    self[index] = arguments
                else:
                    self._setitem_when_not_present(index, arguments)
            except (TypeError, ValueError) as error:
                where = self.name if index is None else f"{self.name} at index {index!r}"
                raise type(error)(f"the rule of {where}: {error}") from None

    def is_constructed(self) -> bool:
        """Tell whether Pyomo has constructed the cone.

        Returns
        -------
        bool
        """
        return bool(self._constructed)

    def index(self) -> None:
        """A scalar cone is its own only member."""

    def __getattr__(self, name: str) -> Any:
        if name in ("arguments", "_terms") and "_data" in vars(self):
            cause = "is indexed; ask one of its members" if self.is_indexed() else "is empty"
            raise AttributeError(f"the cone {self.name} {cause}")
        return object.__getattribute__(self, name)

    def _flattened(self, *given: Any) -> Iterable[Any]:
        """The scalar form's arguments as one list of expressions."""
        return given

    def _excess(self, point: Any) -> float:
        raise NotImplementedError

    def _shown(self, terms: tuple[Any, ...]) -> Iterator[list[Any]]:
        """Lines for `pprint`, with a column for each parameter."""
        yield list(terms) if self._MEANING else [", ".join(map(str, terms))]

    def _usage(self) -> str:
        return f"{type(self).__name__} takes ({', '.join(self._PARAMETERS)})"

    def _unpacked(self, returned: Any) -> Sequence[Any]:
        if len(self._PARAMETERS) == 1 and returned is not None:
            return [returned]
        if not isinstance(returned, tuple | list | np.ndarray):
            raise TypeError(f"{self._usage()} or Constraint.Skip, not {type(returned).__name__}")
        return list(returned)

    def _checked(self, given: Sequence[Any]) -> tuple[Any, ...]:
        if len(given) != len(self._PARAMETERS) and self._MEANING:
            raise TypeError(f"{self._usage()}, but was given {len(given)} arguments")
        self._require_scalars(terms := tuple(self._flattened(*given)))
        return terms

    def _entries(self, vector: Any) -> list[Any]:
        # Iterating over an indexed variable would give its indices, which look like constants.
        if hasattr(vector, "is_indexed") or isinstance(vector, Mapping):
            vector = vector.values() if hasattr(vector, "values") else vector
        if not isinstance(vector, Iterable):
            raise TypeError(f"{self._usage()}, and needs a list where it has {vector}")
        return list(vector)

    def _require_scalars(self, terms: Iterable[Any]) -> None:
        for term in terms:
            if not _is_scalar(term):
                raise TypeError(
                    f"{type(self).__name__} takes real numbers and scalar expressions, "
                    f"not {type(term).__name__}"
                )

    def _pprint(self) -> tuple[Any, ...]:
        def lines(_: object, cone: Any) -> Iterator[list[Any]]:
            for number, line in enumerate(self._shown(cone._terms)):
                yield [*line, "" if number else cone.active]

        about = [
            ("Size", len(self)),
            ("Index", self._index_set if self.is_indexed() else None),
            ("Active", self.active),
            (type(self).__name__, self._MEANING),
        ]
        return about, self.items, (*self._PARAMETERS, "Active"), lines


def _is_scalar(term: Any) -> bool:
    if type(term) in native_numeric_types:
        return True
    if hasattr(term, "is_numeric_type"):
        return bool(term.is_numeric_type() and not term.is_indexed())
    return np.ndim(term) == 0 and bool(check_if_numeric_type(term))
