"""The command line: ``wdnlab run``, ``wdnlab optimum``, ``wdnlab app`` and ``wdnlab lab``."""

from __future__ import annotations

import argparse
import importlib.metadata
import io
import os
import sys
from collections.abc import Callable, Sequence
from typing import NoReturn

from wdnlab.cli import optimum, run, servers
from wdnlab.cli.console import BAD_INPUT, FAILED, INTERRUPTED, AddOption, tell
from wdnlab.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Carry out a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # not every console can show Γ or an ID
        sys.stdout.reconfigure(errors="replace")
    try:
        args = _parser().parse_args(argv)
        status = int(args.command(args))
        sys.stdout.flush()
    except InputError as error:
        tell(str(error))
        return BAD_INPUT
    except KeyboardInterrupt:
        tell("Interrupted.")
        return INTERRUPTED
    except BrokenPipeError:  # as in `wdnlab run ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    return status


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def _parser() -> _Parser:
    parser = _Parser(prog="wdnlab", description="Predictive control of drinking-water networks.")
    version = f"wdnlab {importlib.metadata.version('wdnlab')}"
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(action: Callable[[argparse.Namespace], int]) -> AddOption:
        name, about = action.__name__, action.__doc__
        # Without abbreviations, a new option can never change what an old command means.
        subparser = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        subparser.set_defaults(command=action)
        return subparser.add_argument

    run.add_options(command(run.run))
    optimum.add_options(command(optimum.optimum))
    servers.add_options(command(servers.app), command(servers.lab))
    return parser
