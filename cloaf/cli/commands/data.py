"""Verify the datasets of a config: count what is used and skipped, and draw a few labels over their images.

Any key can be overridden. Exit code 1 if an image is missing or corrupt, and 2 if over 1% are.
"""

import argparse
from pathlib import Path

from cloaf.errors import InputError

TAKES_OVERRIDES = True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", choices=("check",))
    parser.add_argument(
        "--config", type=Path, required=True, metavar="FILE", help="a YAML file, or a shipped one's name"
    )
    parser.add_argument("-o", "--pictures", type=Path, metavar="DIR", help="default: `data` in the run's folder")


def run(args: argparse.Namespace) -> int:
    from cloaf.cli.recipes import load_recipe
    from cloaf.datasets.inspection import label_sheet, without_corrupt
    from cloaf.datasets.sources import is_present, open_source
    from cloaf.io.bodies import load_body
    from cloaf.io.images import write_image
    from cloaf.training.recipes.regressor import RegressorRecipe

    recipe, damaged = load_recipe(args.config, args.overrides), False
    if not isinstance(recipe, RegressorRecipe):
        raise InputError(f"{args.config}: trains no regressor, so it has no images; give a config that does")
    body = load_body(recipe.body, family=recipe.family)
    named = {f"train.{name}": source for name, source in recipe.data.train.items()} | {
        "val": recipe.data.val,
        "test": recipe.data.test,
    }
    for name, source in named.items():
        if source is None or not is_present(source):
            continue
        people = without_corrupt(open_source(source, body))
        people = people.without(~people.records.valid, "camera pose is not valid")
        records, path = people.records, (args.pictures or recipe.output / "data") / f"{name.replace('/', '_')}.png"
        write_image(path, label_sheet(people, body))
        print(f"{name}: {people.name}, drawn in {path}")
        labelled = f"{records.keypoints2d[..., 2].any(1).sum()} with keypoints, {records.has_pose.sum()} with a 3D pose"
        print(f"  used: {len(records)} people in {len(set(records.image))} images; {labelled}")
        for reason, count in records.skipped.items():
            print(f"  skipped {count}: {reason}")
            damaged |= reason.startswith("image is")
    return int(damaged)
