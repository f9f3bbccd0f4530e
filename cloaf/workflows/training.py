"""Training from a config, and what comes before and after it."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

from cloaf.datasets.inspection import label_sheet, without_corrupt
from cloaf.datasets.sources import is_present, open_source
from cloaf.errors import InputError
from cloaf.evaluation.scoring import Outcome
from cloaf.evaluation.testset import TestSet
from cloaf.hps.checkpoints import ModelSettings, build_model
from cloaf.hps.checkpoints import export_checkpoint as export_checkpoint
from cloaf.io.atomic import check_writable
from cloaf.io.bodies import OPEN_BODY, load_body
from cloaf.io.images import write_image
from cloaf.io.text import write_json
from cloaf.paths import CONFIGS
from cloaf.training.recipes.catalogue import load_recipe, run_recipe
from cloaf.training.recipes.regressor import RegressorRecipe

log = logging.getLogger(__name__)


class DatasetReport(NamedTuple):
    """What a config's dataset holds."""

    source: str
    picture: Path
    people: int
    images: int
    with_keypoints: int
    with_pose: int
    skipped: dict[str, int]
    """How many people were left out, by the reason."""


def train(config: str | Path, overrides: Sequence[str] = ()) -> Path:
    """Train, or go on training, and return the path of the weights.

    Args:
        config: a YAML file, or a shipped one's name.
        overrides: as on the command line, such as `["--trainer.steps", "500"]`.
    """
    return run_recipe(load_recipe(config, overrides))


def check_data(
    config: str | Path, overrides: Sequence[str] = (), *, pictures: Path | None = None
) -> dict[str, DatasetReport]:
    """Decode every image of a config's datasets, and draw a few labels of each into the folder `pictures`."""
    recipe, reports = load_recipe(config, overrides), {}
    if not isinstance(recipe, RegressorRecipe):
        raise InputError(f"{config}: trains no regressor, so it has no images; give a config that does")
    body, data = recipe.chosen_body(), recipe.data
    for name, source in (
        {f"train.{k}": v for k, v in data.train.items()} | {"val": data.val, "test": data.test}
    ).items():
        if source is not None and is_present(source):
            people = without_corrupt(open_source(source, body))
            people = people.without(~people.records.valid, "camera pose is not valid")
            rows, path = people.records, Path(pictures or recipe.output / "data", f"{name.replace('/', '_')}.png")
            write_image(path, label_sheet(people, body))
            counts = (
                len(rows),
                len(set(rows.image)),
                int(rows.keypoints2d[..., 2].any(1).sum()),
                int(rows.has_pose.sum()),
            )
            reports[name] = DatasetReport(people.name, path, *counts, rows.skipped)
    return reports


def demo(output: str | Path = "runs/demo", overrides: Sequence[str] = ()) -> dict[str, dict[str, Any]]:
    """Render, fine-tune `base`, evaluate and repair. Gives the reports `before`, `after` and `after_fix`."""
    check_writable((output := Path(output)) / "metrics.json")
    recipe = load_recipe(CONFIGS / "demo.yaml", overrides)
    recipe = recipe.model_copy(update={"output": output, "body": recipe.body or OPEN_BODY})  # whatever CLOAF_BODY says
    assert isinstance(recipe, RegressorRecipe) and recipe.data.test
    log.info("1/4 rendering test videos")
    tests = TestSet(recipe.data.test, body := load_body(recipe.body), recipe.body, recipe.eval)

    def evaluate(model: ModelSettings, repair: bool) -> Outcome:
        return tests.score(tests.predict(build_model(model, body).network.eval(), torch.device("cpu")), repair)

    log.info("2/4 evaluating the base regressor")
    before = evaluate(recipe.model, repair=False)
    log.info("3/4 fine-tuning it through the flow and COAP")
    weights = run_recipe(recipe)
    log.info("4/4 evaluating it again, and repairing what still collides")
    after = evaluate(ModelSettings(checkpoint=weights), repair=True)
    reports = {"before": before.report, "after": after.report, "after_fix": after.report.pop("after_fix", after.report)}
    write_json(output / "metrics.json", reports)
    after.draw(output / "collisions.png", body, tests.people)
    return reports
