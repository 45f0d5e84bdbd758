"""The `wpmec` command: arguments and printing. Internal, apart from the command itself."""

import logging
import os
import sys
from collections.abc import Sequence

DONE, NOT_CERTIFIED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    from wpmec_pyomo.cli._arguments import parser
    from wpmec_pyomo.scenario._errors import ScenarioError

    options = parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A name may have letters that the console lacks.
            stream.reconfigure(errors="backslashreplace")
    logger, handler = logging.getLogger("wpmec_pyomo"), logging.StreamHandler(sys.stderr)
    logger.addHandler(handler)
    resumable = options.command in ("sweep", "figures")
    resume = " Finished chunks are saved; run the same command to resume." if resumable else ""
    try:
        succeeded = options.run(options)
        sys.stdout.flush()
        return DONE if succeeded else NOT_CERTIFIED
    except (ScenarioError, ChildProcessError) as error:
        return _fail(str(error), BAD_INPUT if isinstance(error, ScenarioError) else NOT_CERTIFIED)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return NOT_CERTIFIED
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return _fail(f"{place}{error.strerror or error}.{resume}", BAD_INPUT)
    except KeyboardInterrupt:
        print(f"Interrupted.{resume}", file=sys.stderr)
        return INTERRUPTED
    finally:
        logger.removeHandler(handler)


def _fail(message: str, status: int) -> int:
    for line in message.splitlines():
        print(f"wpmec: error: {line}", file=sys.stderr)
    return status
