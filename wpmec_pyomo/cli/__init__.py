"""The `wpmec` command: arguments and printing. Internal, apart from the command itself."""

import argparse
import logging
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

# The last two are what a shell reports for a program that SIGINT or SIGPIPE has ended.
DONE, NOT_CERTIFIED, BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 0, 1, 2, 130, 141
_ABOUT = "Optimal wireless powered cooperative computation, with a proof for every answer."


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # The shell closed it.
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115
        if hasattr(stream := getattr(sys, name), "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # The console may lack a name's letters.
    # That handler looks up sys.stderr each time, so a message appears above a progress bar.
    logger, handler = logging.getLogger("wpmec_pyomo"), logging.lastResort or logging.NullHandler()
    logger.addHandler(handler)
    try:
        return _run(arguments)
    except BrokenPipeError:
        return PIPE_CLOSED
    finally:
        logger.removeHandler(handler)
        _discard_unwritable_output()


def parser() -> argparse.ArgumentParser:
    # Imported here, so that Ctrl-C during these imports is handled like any other.
    from wpmec_pyomo.cli import _check, _compare, _label, _setup, _solve, _sweep
    from wpmec_pyomo.cli._options import EXIT

    top = argparse.ArgumentParser("wpmec", description=_ABOUT, epilog=EXIT, allow_abbrev=False)
    top.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for module in (_solve, _compare, _check, _label, _sweep, _setup):
        module.add_commands(commands)
    return top


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from wpmec_pyomo.scenario._version import package_version

        print(f"wpmec-pyomo {package_version()}")
        parser.exit()


def _run(arguments: Sequence[str] | None) -> int:
    from wpmec_pyomo.scenario._errors import ScenarioError

    options = argparse.Namespace(command=None)
    try:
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


def _how_to_resume(options: argparse.Namespace) -> str:
    resumable = options.command in ("sweep", "figures")
    return " Finished chunks are saved; run the same command to resume." if resumable else ""


def _fail(message: str, status: int) -> int:
    with suppress(BrokenPipeError):
        for line in message.splitlines():
            print(f"wpmec: error: {line}", file=sys.stderr)
    return status


def _discard_unwritable_output() -> None:
    """Otherwise Python would flush it again as it exits, and replace our exit status."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
