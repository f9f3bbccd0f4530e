"""Say what a pose file is taken to be, and why."""

import json
from argparse import ArgumentParser, Namespace
from typing import Any

from cloaf import workflows
from cloaf.cli import options

LABEL_WIDTH = 20
OPTIONAL_FACTS = ("fit_error_mm", "translation_unit_m")
"""These apply only to some files. For the others they are left out, rather than shown as "not stated"."""


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf info`."""
    options.add_poses(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    options.add_reading(parser)


def run(args: Namespace) -> int:
    """Print the facts about the file, one on a line, and then the warnings."""
    facts = workflows.describe_poses(args.path, reading=options.reading_from(args))
    if args.json:
        print(json.dumps(facts))
        return 0

    warnings = facts.pop("warnings")
    facts["read_keys"] = [f"{key} as {role}" for role, key in facts["read_keys"].items()]
    for name, value in facts.items():
        if value is None and name in OPTIONAL_FACTS:
            continue
        label = name.replace("_", " ")
        print(label.ljust(LABEL_WIDTH) + _format_fact(value))
    for warning in warnings:
        print("warning".ljust(LABEL_WIDTH) + warning)
    return 0


def _format_fact(value: Any) -> str:
    """Return a fact as one printable line."""
    if value is None:
        return "not stated"
    if value == []:
        return "none"
    text = ", ".join(value) if isinstance(value, list) else str(value)
    # Keys come from the user's file, and may hold characters that would control the terminal.
    return text if text.isprintable() else ascii(text)
