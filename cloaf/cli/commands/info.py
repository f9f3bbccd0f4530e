"""Say what a pose file is taken to be, and why."""

import argparse
import json

from cloaf import workflows
from cloaf.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_poses(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    options.add_reading(parser)


def run(args: argparse.Namespace) -> int:
    facts = workflows.describe_poses(args.path, reading=options.reading(args))
    if args.json:
        print(json.dumps(facts))
        return 0
    warnings = facts.pop("warnings")
    facts["read_keys"] = [f"{key} as {role}" for role, key in facts["read_keys"].items()]
    for name, value in facts.items():
        if value is not None or name not in ("fit_error_mm", "translation_unit_m"):
            text = (
                ", ".join(value) or "none" if isinstance(value, list) else "not stated" if value is None else str(value)
            )
            print(f"{name.replace('_', ' '):20}{text if text.isprintable() else ascii(text)}")
    for warning in warnings:
        print(f"{'warning':20}{warning}")
    return 0
