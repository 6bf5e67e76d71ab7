"""The `jaxopt-swarm` command."""

import argparse
import io
import os
import re
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import jax

from jaxopt_swarm.backend.cache import keeping
from jaxopt_swarm.base import interrupts
from jaxopt_swarm.base.version import __version__
from jaxopt_swarm.cli import bias, check, listing, replicate, report, run, study

_COMMANDS = {
    "run": run,
    "list": listing,
    "check": check,
    "study": study,
    "report": report,
    "replicate": replicate,
    "bias": bias,
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # Flags cannot be abbreviated, since a new flag with the same prefix would break scripts.
        super().__init__(allow_abbrev=False, **settings)
        # Before Python 3.13, argparse takes -1e3 for a flag.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="jaxopt-swarm", description="Population optimizers in JAX.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, module in _COMMANDS.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.add_argument("--traceback", action="store_true", help="show errors in full")
        command.add_argument("--no-cache", action="store_true", help="keep no compiled programs")
    options = parser.parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label that the terminal cannot encode must not keep the results from being printed.
        sys.stdout.reconfigure(errors="backslashreplace")
    if options.command is None:
        parser.print_help()
        return 0
    # When another program calls `main` with arguments, its settings of JAX are left alone.
    if arguments is None and options.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
        # Worker processes inherit this.
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    try:
        with interrupts.time_to_clean_up(), warnings.catch_warnings(), keeping():
            if not options.traceback:
                warnings.showwarning = _show_warning
            return _COMMANDS[options.command].execute(options)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return interrupts.STATUS
    except BrokenPipeError:
        # The pipe's reader, such as `head`, has closed it. Python must not flush to it on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        if options.traceback:
            raise
        print(f"error: {_describe(error)}", file=sys.stderr)
        return 2


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _describe(error: BaseException) -> str:
    """The error as one line, with its place in the user's own file if it arose there."""
    message = str(error).strip().partition("\n")[0]
    if not isinstance(error, ValueError | TypeError | OSError | MemoryError):
        message = f"{type(error).__name__}: {message}"
    places = [
        f"{frame.f_code.co_filename}, line {line}: "
        for cause in (error, error.__cause__)
        if cause is not None
        for frame, line in traceback.walk_tb(cause.__traceback__)
        if frame.f_globals.get("__name__", "").startswith("_user_")
    ]
    return "".join(places[-1:]) + message
