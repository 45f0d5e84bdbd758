"""The `wpmec` command: arguments and printing. Internal, apart from the command itself."""

import logging
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress

# The last two are what a shell reports for a program that SIGINT or SIGPIPE has ended.
DONE, NOT_CERTIFIED, BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 0, 1, 2, 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # The shell closed it.
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115
        if hasattr(stream := getattr(sys, name), "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # The console may lack a name's letters.
    logger, handler = logging.getLogger("wpmec_pyomo"), logging.StreamHandler(sys.stderr)
    logger.addHandler(handler)
    try:
        return _run(arguments)
    except BrokenPipeError:
        return PIPE_CLOSED
    finally:
        logger.removeHandler(handler)
        _drop_what_cannot_be_written()


def _run(arguments: Sequence[str] | None) -> int:
    from wpmec_pyomo.scenario._errors import ScenarioError

    options = Namespace(command=None)
    try:
        from wpmec_pyomo.cli._arguments import parser

        options = parser().parse_args(arguments)
        succeeded = options.run(options)
        sys.stdout.flush()
        return DONE if succeeded else NOT_CERTIFIED
    except (ScenarioError, ChildProcessError) as error:
        return _fail(str(error), BAD_INPUT if isinstance(error, ScenarioError) else NOT_CERTIFIED)
    except BrokenPipeError:
        raise
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return _fail(f"{place}{error.strerror or error}.{_how_to_resume(options)}", BAD_INPUT)
    except KeyboardInterrupt:
        with suppress(BrokenPipeError):  # Ctrl-C ends the whole pipeline.
            print(f"Interrupted.{_how_to_resume(options)}", file=sys.stderr)
        return INTERRUPTED


def _how_to_resume(options: Namespace) -> str:
    resumable = options.command in ("sweep", "figures")
    return " Finished chunks are saved; run the same command to resume." if resumable else ""


def _fail(message: str, status: int) -> int:
    with suppress(BrokenPipeError):
        for line in message.splitlines():
            print(f"wpmec: error: {line}", file=sys.stderr)
    return status


def _drop_what_cannot_be_written() -> None:
    """Python would try again as it exits, and then put its own status in place of ours."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
