"""Training from a config, and what comes before and after it."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from cloaf.datasets.inspection import label_sheet, without_corrupt
from cloaf.datasets.sources import is_present, open_source, sources_by_key
from cloaf.errors import InputError
from cloaf.hps.checkpoints import export_checkpoint as export_checkpoint
from cloaf.io.atomic import check_writable
from cloaf.io.bodies import OPEN_BODY
from cloaf.io.images import write_image
from cloaf.io.text import write_json
from cloaf.paths import CONFIGS
from cloaf.training.recipes.catalogue import load_recipe, run_settled
from cloaf.training.recipes.regressor import RegressorRecipe
from cloaf.training.resuming import resumed
from cloaf.training.settings import Recipe
from cloaf.workflows.comparing import closing_report, compare_on, figures_of, save_comparisons
from cloaf.workflows.evaluating import open_sets
from cloaf.workflows.predicting import Predictor, is_first_process

log = logging.getLogger(__name__)
OnReport = Callable[[dict[str, Any]], None]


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
    with_keypoints3d: int = 0


def train(config: str | Path, overrides: Sequence[str] = (), *, on_report: OnReport | None = None) -> Path:
    """Train, or go on training, and return the path of the weights.

    A regressor with `data.val` or `data.test` is then compared with the checkpoint that it began from, unless
    `eval.report` is false. That writes report.html and comparison.json beside the weights. If it fails, a warning
    says why, and the weights are returned all the same.

    Args:
        config: a YAML file, or a shipped one's name.
        overrides: as on the command line, such as `["--trainer.steps", "500"]`.
        on_report: called with the comparison's figures, which are laid out as `compare` returns them.
    """
    requested = load_recipe(config, overrides)
    recipe = resumed(requested)
    weights = run_settled(recipe)
    if not (isinstance(recipe, RegressorRecipe) and _wants_report(requested) and is_first_process()):
        return weights
    try:
        figures = closing_report(recipe, weights)
    except Exception as error:  # Whatever went wrong, hours of training must not look lost.
        cause = error if isinstance(error, InputError) else repr(error)
        log.warning("the weights are in %s, but the report failed; the same command tries it again: %s", weights, cause)
        return weights
    if figures is not None and on_report is not None:
        on_report(figures)
    return weights


def _wants_report(requested: Recipe) -> bool:
    return isinstance(requested, RegressorRecipe) and requested.eval.report


def check_data(
    config: str | Path, overrides: Sequence[str] = (), *, pictures: Path | None = None
) -> dict[str, DatasetReport]:
    """Decode every image of a config's datasets, and draw a few labels of each into the folder `pictures`."""
    recipe = load_recipe(config, overrides)
    if not isinstance(recipe, RegressorRecipe):
        raise InputError(f"{config}: trains no regressor, so it has no images; give a config that does")
    body = recipe.chosen_body()
    sources = sources_by_key({"train": recipe.data.train}) | recipe.data.held_out(validation=True)

    reports = {}
    for name, source in sources.items():
        if not is_present(source):
            continue
        people = without_corrupt(open_source(source, body))
        people = people.without(~people.records.valid, "camera pose is not valid")
        picture = Path(pictures or recipe.output / "data", f"{name.replace('/', '_')}.png")
        write_image(picture, label_sheet(people, body))
        records = people.records
        reports[name] = DatasetReport(
            source=people.name,
            picture=picture,
            people=len(records),
            images=len(set(records.image)),
            with_keypoints=int(records.keypoints2d[..., 2].any(axis=1).sum()),
            with_pose=int(records.has_pose.sum()),
            skipped=records.skipped,
            with_keypoints3d=int(records.keypoints3d[..., 3].any(axis=1).sum()),
        )
    return reports


def demo(
    output: str | Path = "runs/demo", overrides: Sequence[str] = (), *, on_report: OnReport | None = None
) -> dict[str, dict[str, Any]]:
    """Render, fine-tune `base`, evaluate and repair. Returns the reports `before`, `after` and `after_fix`.

    It writes the report page as `train` does, and `on_report` is as there. Other processes than the first return
    no reports.
    """
    output = Path(output)
    check_writable(output / "metrics.json")
    requested = load_recipe(CONFIGS / "demo.yaml", overrides)
    body_path = requested.body or OPEN_BODY  # The demo ignores CLOAF_BODY.
    recipe = resumed(requested.model_copy(update={"output": output, "body": body_path}))
    if (
        not isinstance(recipe, RegressorRecipe)
        or not recipe.model.checkpoint
        or isinstance(recipe.data.test, dict | None)
    ):
        raise InputError("the demo needs `model.checkpoint` and one set as `data.test`; use `cloaf train` for others")
    body = recipe.chosen_body()

    log.info("1/3 rendering test videos")
    sets = open_sets(recipe, body)
    log.info("2/3 fine-tuning the base regressor through the flow and COAP")
    weights = run_settled(recipe)
    if not is_first_process():
        return {}
    log.info("3/3 evaluating both regressors, and repairing what still collides")
    predictor = Predictor.alone(recipe.hardware)
    comparisons = compare_on(sets, recipe, recipe.model.checkpoint, weights, predictor, repair=True)

    test = comparisons["test"]
    assert test.before is not None
    after = dict(test.after.report)
    after_fix = after.pop("after_fix", after)
    reports = {"before": test.before.report, "after": after, "after_fix": after_fix}
    write_json(output / "metrics.json", reports)
    test.after.draw(output / "collisions.png", body, test.tests.people)
    figures = save_comparisons(output, comparisons) if _wants_report(requested) else figures_of(comparisons)
    if on_report is not None:
        on_report(figures)
    return reports
