"""The CLOAF paper's table 3 at the scale of the base regressor, on renders of the test subjects.

Each run and its report are kept under runs/ablation, so the table can be made in several goes or by several processes.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import torch

import cloaf
from benchmarks.common import clips
from cloaf.cli.recipes import load_recipe, train
from cloaf.evaluation.scoring import Estimates
from cloaf.evaluation.testset import TestSet
from cloaf.hps.checkpoints import ModelSettings, build_model
from cloaf.io.text import write_json
from cloaf.training.recipes.regressor import RegressorRecipe

FOLDER = Path("runs/ablation")
NO_FLOW, NO_COAP = ["--loss.cloaf.weight", "0"], ["--loss.coap.weight", "0"]
ROWS = {
    "control": NO_FLOW + NO_COAP,
    "detached": [*NO_COAP, "--loss.cloaf.target", "detached"],
    "differentiable": NO_COAP,
    "coap": NO_FLOW,
    "both": [],
}
REPAIRED = ("baseline", "both_0")


def measure(name: str, overrides: list[str], split: str) -> dict[str, Any]:
    path, body = FOLDER / name / f"{split}.json", cloaf.load_body()
    if not path.exists():
        recipe = load_recipe(Path("finetune"), ["--output", str(FOLDER / name), *overrides])
        assert isinstance(recipe, RegressorRecipe)
        tests = TestSet(getattr(recipe.data, split), body, None, recipe.eval)
        if name == "mean pose":
            count = len(tests.people)
            estimates = Estimates(torch.cat(clips("train")).mean(0).expand(count, 72), torch.zeros(count, 10))
        else:
            untested = recipe.model_copy(update={"data": recipe.data.model_copy(update={"val": None})})
            model = recipe.model if name == "baseline" else ModelSettings(checkpoint=train(untested))
            estimates = tests.predict(build_model(model, body).network.eval(), torch.device("cpu"))
        write_json(path, tests.score(estimates, repair=name in REPAIRED).report)
    return json.loads(path.read_text())


def print_row(name: str, reports: list[dict[str, Any]]) -> None:
    figures = np.array([[r["mpjpe"], r["pa_mpjpe"], r["pve"], *r["collision_rate"].values()] for r in reports])
    spreads = [f" ± {spread:.1f}" for spread in figures.std(0, ddof=1)] if len(reports) > 1 else [""] * 5
    print(
        f"| {name} |",
        " | ".join(f"{mean:.1f}{spread}" for mean, spread in zip(figures.mean(0), spreads, strict=True)),
        "|",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=["mean pose", "baseline", *ROWS])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--split", choices=("val", "test"), default="test")
    args = parser.parse_args()
    print("| | MPJPE | P-MPJPE | PVE | Col.Rate@0 | Col.Rate@100 |")
    for row in args.rows:
        runs = (
            [(f"{row}_{seed}", [*ROWS[row], "--seed", str(seed)]) for seed in args.seeds]
            if row in ROWS
            else [(row, [])]
        )
        print_row(row, found := [measure(name, overrides, args.split) for name, overrides in runs])
        if "after_fix" in found[0]:
            print_row(f"{runs[0][0]}, repaired", [found[0]["after_fix"]])
