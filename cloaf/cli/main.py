"""The `cloaf` entry point. It finds the command, runs it, and turns failures into exit codes."""

import argparse
import atexit
import gc
import io
import logging
import os
import pkgutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib import import_module
from typing import NoReturn

import cloaf
from cloaf.cli import commands
from cloaf.errors import InputError, is_out_of_memory
from cloaf.stopping import Terminated, sigterm_as_interrupt
from cloaf.threads import thread_count

log = logging.getLogger("cloaf")

EXIT_BAD_INPUT = 2
# Shells report a process that a signal ended as 128 plus its number. These are SIGINT, SIGPIPE and SIGTERM.
EXIT_INTERRUPTED = 130
EXIT_BROKEN_PIPE = 141
EXIT_TERMINATED = 143

COMPILING_COMMANDS = ("check", "fix")
"""With an empty cache, these spend most of their time compiling."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code.

    The code is 0 when it is done, 1 when it is done but something collides or failed, 2 for bad input, 130 after
    Ctrl-C, and 143 after SIGTERM.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A file name that the terminal cannot show is no reason to fail.
        sys.stdout.reconfigure(errors="backslashreplace")
    # On exit Python would search all of torch's and the compiler's objects for cycles, which takes up to a second.
    atexit.register(gc.freeze)

    with _logging_to_stderr(), sigterm_as_interrupt():
        try:
            args = _parse_arguments(argv)
            with _second_core_for_compiling(args):
                return int(args.command.run(args))
        except InputError as error:
            log.error("error: %s", " ".join(str(error).splitlines()))
            return EXIT_BAD_INPUT
        except BrokenPipeError:
            # The reader, such as `head`, has seen enough. Python flushes stdout on exit, which must not fail again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return EXIT_BROKEN_PIPE
        except OSError as error:
            log.error("error: %s; check the path, its permissions and the free space", error)
            return EXIT_BAD_INPUT
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            cause = str(error).partition("\n")[0] or "an allocation failed"
            log.error("error: out of memory (%s); free some, or use a smaller batch or input", cause)
            return EXIT_BAD_INPUT
        except KeyboardInterrupt as interrupt:
            log.error("interrupted")
            return EXIT_TERMINATED if isinstance(interrupt, Terminated) else EXIT_INTERRUPTED


class _Parser(argparse.ArgumentParser):
    """A parser that reports a wrong argument like any other bad input: in one line, without the usage."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def _build_parser() -> argparse.ArgumentParser:
    """Return a parser with one subcommand for each module in `cloaf.cli.commands`."""
    parser = _Parser(prog="cloaf", description="Collision-free 3D human pose and shape.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"cloaf {cloaf.__version__}")
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)
    for module in pkgutil.iter_modules(commands.__path__):
        command = import_module(f"{commands.__name__}.{module.name}")
        description = command.__doc__ or ""
        first_line = description.partition("\n")[0]
        subparser = subparsers.add_parser(module.name, help=first_line, description=description, allow_abbrev=False)
        command.add_arguments(subparser)
        subparser.set_defaults(command=command, command_name=module.name, parser=subparser)
    return parser


def _parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the arguments, with the `command` to run, its `parser` and, if it takes them, a config's `overrides`."""
    args, unknown_words = _build_parser().parse_known_args(argv)
    if getattr(args.command, "TAKES_OVERRIDES", False):
        args.overrides = unknown_words
    elif unknown_words:
        args.parser.error(f"unknown arguments: {' '.join(unknown_words)}")
    return args


def _second_core_for_compiling(args: argparse.Namespace) -> AbstractContextManager[None]:
    """Return a context in which another process compiles too, if this command would mostly wait for the compiler."""
    if args.command_name not in COMPILING_COMMANDS or (args.threads or thread_count()) < 2:
        return nullcontext()
    from cloaf.native.ahead import compiling_first_run  # This imports numba, which `--help` does without.

    return compiling_first_run()


@contextmanager
def _logging_to_stderr() -> Iterator[None]:
    """Show the package's messages while a command runs. They go to stderr, so that stdout can be piped."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("cloaf: %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
