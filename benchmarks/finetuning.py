"""The CLOAF paper's table 3 on real photos: the recipe `photos`, with its terms switched on and off.

Each run and its report are kept under runs/table3, so the table can be made in several goes or by several processes.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import torch

from benchmarks.photos import CPU, cached, labelled, measured_errors, network
from cloaf.io.text import write_json
from cloaf.workflows import train

FOLDER = Path("runs/table3")
STEPS = 100
ROWS = {
    "control": "{cloaf: {weight: 0}, coap: {weight: 0}, drift: {weight: 0}}",
    "detached": "{cloaf: {target: detached}, coap: {weight: 0}}",
    "differentiable": "{cloaf: {target: differentiable}, coap: {weight: 0}}",
    "learned": "{cloaf: {target: differentiable, field: learned}, coap: {weight: 0}}",
    # Beside the drift, this weight pushes as hard as the other rows' do.
    "coap": "{cloaf: {weight: 0}, coap: {weight: 0.7}, gradient_share: 1}",
    "drifting": "{drift: {weight: 0}}",
    "default": "{}",
}
"""What each row changes under `loss`."""
COLUMNS = ("PCK, LSP", "PCK, COCO", "Colliding, %", "Depth, mm", "P-MPJPE, mm")


def figures_of(checkpoint: str) -> list[float]:
    """Return a model's figures for `COLUMNS`. Collisions and errors are pooled over their test sets."""
    model = network(checkpoint)
    outcomes = []
    for dataset in ("lsp", "coco"):
        tests = labelled(dataset)
        estimates = tests.predict(model, CPU, run=cached(model))
        outcomes.append(tests.score(estimates, depth=True))
    pck = [outcome.report["pck"] for outcome in outcomes]
    colliding = np.concatenate([outcome.per_person["colliding"] for outcome in outcomes])
    depths = np.concatenate([outcome.per_person["collision_depth"] for outcome in outcomes])
    errors = torch.cat(list(measured_errors(model).values()))
    return [*pck, float(100 * colliding.mean()), float(np.nanmean(depths)), float(errors.mean())]


def measure(row: str, seed: int, steps: int) -> list[float]:
    """Return the figures of one run, which is trained unless its folder has them."""
    folder = FOLDER / f"{row}_{steps}_{seed}"
    path = folder / "test.json"
    if not path.exists():
        overrides = ["--output", str(folder), "--seed", str(seed), "--trainer.steps", str(steps)]
        overrides += ["--loss", ROWS[row], "--data", "{val: null, test: null}"]
        weights = train("photos", overrides)
        write_json(path, dict(zip(COLUMNS, figures_of(str(weights)), strict=True)))
    return list(json.loads(path.read_text()).values())


def print_row(name: str, runs: list[list[float]]) -> None:
    """Print a row of a Markdown table, with the mean of the runs and, if there are several, their deviation."""
    cells = []
    for column, values in zip(COLUMNS, np.transpose(runs), strict=True):
        digits = 2 if column.startswith("Depth") else 1
        spread = f" ± {values.std(ddof=1):.{digits}f}" if len(values) > 1 else ""
        cells.append(f"{values.mean():.{digits}f}{spread}")
    print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(ROWS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--steps", type=int, default=STEPS)
    args = parser.parse_args()
    print("| |", " | ".join(COLUMNS), "|")
    print_row("photo-plain", [figures_of("photo-plain")])
    for name in args.rows:
        print_row(name, [measure(name, seed, args.steps) for seed in args.seeds])
