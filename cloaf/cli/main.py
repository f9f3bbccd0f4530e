"""The `cloaf` entry point: finds the command, runs it, and turns failures into exit codes."""

import argparse
import io
import logging
import os
import pkgutil
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

import cloaf
from cloaf.cli import commands
from cloaf.errors import InputError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="cloaf", description="Collision-free 3D human pose and shape.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"cloaf {cloaf.__version__}")
    choices = parser.add_subparsers(metavar="COMMAND", required=True)
    for found in pkgutil.iter_modules(commands.__path__):
        module = import_module(f"{commands.__name__}.{found.name}")
        text = module.__doc__ or ""
        command = choices.add_parser(found.name, help=text.partition("\n")[0], description=text, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(module=module, parser=command)
    args, overrides = parser.parse_known_args(argv)
    if getattr(args.module, "TAKES_OVERRIDES", False):
        args.overrides = overrides
    elif overrides:
        args.parser.error(f"unknown arguments: {' '.join(overrides)}")
    return args


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Exit codes: 0 done, 1 done but something collides or failed, 2 bad input, 130 interrupted."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a file name that the terminal cannot show is no reason to fail
        sys.stdout.reconfigure(errors="backslashreplace")
    log = logging.getLogger("cloaf")
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("cloaf: %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        args = _parse(argv)
        return int(args.module.run(args))
    except InputError as error:
        log.error("error: %s", " ".join(str(error).splitlines()))
        return 2
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        log.error("error: %s; check the path, its permissions and the free space", error)
        return 2
    except KeyboardInterrupt:
        log.error("interrupted")
        return 130
    finally:
        log.removeHandler(handler)
