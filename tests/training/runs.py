"""What the tests of runs share."""

import csv

import torch
from safetensors.torch import load_file

TINY = "{kind: custom, class_path: tests.hps.tiny.Tiny}"


def logged(folder, name):
    return [float(row["value"]) for row in csv.DictReader((folder / "metrics.csv").open()) if row["name"] == name]


def same_weights(one, other):
    return all(map(torch.equal, *(load_file(folder / "model.safetensors").values() for folder in (one, other))))


def contents(folder):
    """Return each file's bytes and time, which tell whether it has been touched."""
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()}
