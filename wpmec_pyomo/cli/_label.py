"""`wpmec label`: channel draws with their optimal allocations, as a data set."""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from typing import Any

import wpmec_pyomo as wp
from wpmec_pyomo._progress import Progress
from wpmec_pyomo.cli._options import add_command, given_routes, require_destination
from wpmec_pyomo.cli._text import counted, note, setting_text
from wpmec_pyomo.files._many_draws import (
    Columns,
    array_fields,
    draws_at_once,
    require_many_name,
    require_room,
    save_many,
)
from wpmec_pyomo.files._scenarios import ScenarioDocument
from wpmec_pyomo.files._variables import CHANNELS, GAINS, without_channels
from wpmec_pyomo.scenario._description import Description
from wpmec_pyomo.scenario._errors import MAX_DRAWS, ScenarioError, located, require_at_most
from wpmec_pyomo.scenario._values import read_count


def add_commands(commands: Any) -> None:
    parser = add_command(
        commands,
        label,
        "save many channel draws with their optimal allocations",
        "file --scheme --tolerance --seed --routes --modes --threads",
    )
    parser.add_argument(
        "--draws", type=int, metavar="N", help="how many (default: all that a file records)"
    )
    parser.add_argument("--out", required=True, metavar="LABELS", help="save as .npz or .mat")


def label(options: Namespace) -> bool:
    require_many_name(options.out)
    document = ScenarioDocument(options.file)
    scenario = document.scenario(options.seed)
    description = document.describe(seed=options.seed)
    routes = given_routes(options, scenario)
    require_destination(options.out, document, routes)
    draws = _count(options.draws, description)
    masks = routes.of_draws(range(draws)) if routes else None
    if document.task():
        note("Note: the labels ignore the [task]. For that over many draws, use wpmec sweep.")

    def labelled(rows: range) -> Columns:
        channels, gains = description.channels(rows)
        found = wp.solve_arrays(
            scenario,
            channels,
            gains,
            options.scheme,
            options.tolerance,
            threads=options.threads,
            routes=None if masks is None else masks[rows.start : rows.stop],
        )
        return {CHANNELS: channels, GAINS: gains} | array_fields(found)

    def parts() -> Iterator[Columns]:
        each = (scenario.users or 1) * (scenario.helpers + 1)
        step = draws_at_once(len(scenario.names), scenario.antennas, each, options.scheme)
        with Progress("Labelling", draws) as progress:
            for first in range(0, draws, step):
                yield (part := labelled(range(first, min(first + step, draws))))
                statuses.update(part["status"].tolist())
                progress.advance(len(part["status"]))

    require_room(options.out, labelled(range(1)), draws)
    statuses: Counter[str] = Counter()
    details = {"scheme": options.scheme, "tolerance": options.tolerance, "seed": description.seed}
    save_many(options.out, parts(), details | {"scenario": without_channels(scenario)})
    rest = "" if statuses["optimal"] == draws else " The rest keep their status in the file."
    print(setting_text(scenario, options.scheme) + ", on the given routes" * bool(routes))
    print(f"Certified: {statuses['optimal']:,} of {counted(draws, 'draw')}.{rest}")
    print(f"Saved in {options.out}")
    return not rest


def _count(asked: int | None, description: Description) -> int:
    recorded = description.recorded_draws
    with located("--draws"):
        if asked is None and recorded is None:
            raise ScenarioError("missing; say how many draws to label")
        draws = read_count(recorded if asked is None else asked, least=1)
        require_at_most(draws, MAX_DRAWS, "draws")
        if recorded and draws > recorded:
            raise ScenarioError(f"is {draws:,}, but the file records only {recorded:,}")
    return draws
