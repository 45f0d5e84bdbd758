"""Tables as CSV files."""

from collections.abc import Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wpmec_pyomo.files._disk import write_text
from wpmec_pyomo.scenario._errors import ScenarioError, located

if TYPE_CHECKING:
    import pandas as pd

_NO_VALUE = ["", "nan"]


def write_table(path: Path, table: "pd.DataFrame") -> None:
    write_text(path, table.to_csv(index=False, lineterminator="\n"))


def read_table(
    path: Path, labels: Iterable[str] = (), numbers: Iterable[str] = (), only: Collection[str] = ()
) -> "pd.DataFrame":
    """With every digit as it was written. The named columns must be there."""
    import pandas as pd

    # Since version 3.1, pandas keeps every digit without being asked.
    is_old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    exactly: dict[str, Any] = {"float_precision": "round_trip"} if is_old else {}
    # A policy may be called "1" or "None".
    exactly |= {"dtype": {"scheme": str}, "keep_default_na": False, "na_values": _NO_VALUE}
    with located(path):
        try:
            table = pd.read_csv(path, usecols=only.__contains__ if only else None, **exactly)
            table = table.dropna(how="all")
        except (OSError, ValueError) as error:
            raise ScenarioError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    require_columns(path, table, labels, numbers)
    return table


def require_columns(
    path: Path, table: "pd.DataFrame", labels: Iterable[str] = (), numbers: Iterable[str] = ()
) -> None:
    import pandas as pd

    with located(path):
        if missing := [name for name in (*labels, *numbers) if name not in table]:
            raise ScenarioError(
                f"lacks the columns {', '.join(missing)}, or is not split by commas"
            )
        for name in numbers:
            if len(table) and not pd.api.types.is_numeric_dtype(table[name]):
                raise ScenarioError(f"the column {name} holds something other than numbers")
