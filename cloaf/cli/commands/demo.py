"""Run the whole pipeline on embedded data: render, fine-tune the base regressor, evaluate, repair.

Writes DIR/metrics.json, DIR/model.safetensors and DIR/collisions.png. Any key of configs/demo.yaml can be overridden.
"""

import argparse
from pathlib import Path

from cloaf.cli import options

TAKES_OVERRIDES = True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("runs/demo"), metavar="DIR", help="default: runs/demo"
    )


def run(args: argparse.Namespace) -> int:
    import logging

    import torch

    from cloaf.cli.recipes import load_recipe, train
    from cloaf.cli.tables import print_table
    from cloaf.evaluation.scoring import Outcome
    from cloaf.evaluation.testset import TestSet
    from cloaf.hps.checkpoints import ModelSettings, build_model
    from cloaf.io.bodies import OPEN_BODY, load_body
    from cloaf.io.text import write_json
    from cloaf.paths import CONFIGS
    from cloaf.training.recipes.regressor import RegressorRecipe

    log = logging.getLogger(__name__)
    options.check_writable(args.output / "metrics.json")
    recipe = load_recipe(CONFIGS / "demo.yaml", args.overrides)
    recipe = recipe.model_copy(
        update={"output": args.output, "body": recipe.body or OPEN_BODY}
    )  # whatever CLOAF_BODY says
    assert isinstance(recipe, RegressorRecipe) and recipe.data.test
    body = load_body(recipe.body)

    log.info("1/4 rendering test videos (the first run also compiles the collision code, which takes a minute)")
    tests = TestSet(recipe.data.test, body, recipe.body, recipe.eval)

    def evaluate(model: ModelSettings, repair: bool) -> Outcome:
        return tests.score(tests.predict(build_model(model, body).network.eval(), torch.device("cpu")), repair)

    log.info("2/4 evaluating the base regressor")
    before = evaluate(recipe.model, repair=False)
    log.info("3/4 fine-tuning it through the flow and COAP")
    weights = train(recipe)
    log.info("4/4 evaluating it again, and repairing what still collides")
    after = evaluate(ModelSettings(checkpoint=weights), repair=True)
    repaired = after.report.pop("after_fix", after.report)
    reports = {"before": before.report, "after": after.report, "after_fix": repaired}
    write_json(args.output / "metrics.json", reports)
    after.draw(args.output / "collisions.png", body, tests.people)
    print_table(dict(zip(("base regressor", "fine-tuned", "fine-tuned, repaired"), reports.values(), strict=True)))
    print(f"These figures are from rendered images. See {args.output}: metrics.json, collisions.png, {weights.name}")
    return 0
