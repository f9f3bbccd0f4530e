"""Verifying a config's datasets before training on them: `cloaf data check`."""

from pathlib import Path
from typing import NamedTuple

from cloaf.body.model import Body
from cloaf.datasets.catalogue import DatasetSettings, datasets_by_key, is_present, open_dataset
from cloaf.datasets.inspection import label_sheet, without_corrupt
from cloaf.errors import InputError
from cloaf.io.images import write_image
from cloaf.training.recipes.regressor import RegressorRecipe
from cloaf.workflows.recipes import Config, Overrides, config_name, load_recipe


class DatasetReport(NamedTuple):
    """What one of a config's datasets holds. The counts are of the people who are used, and of their images."""

    source: str
    """The dataset's name."""
    picture: Path
    """A sheet of a few of its images, with their labels drawn over them."""
    people: int
    images: int
    with_keypoints: int
    with_pose: int
    skipped: dict[str, int]
    """How many people were left out, by the reason."""
    with_keypoints3d: int = 0


def check_data(config: Config, overrides: Overrides = (), *, pictures: Path | None = None) -> dict[str, DatasetReport]:
    """Decode every image of a config's datasets, and return a report for each, by its key under `data`.

    Args:
        config, overrides: as in `train`.
        pictures: the folder for the sheets of labels; by default `data` in the run's.
    """
    recipe = load_recipe(config, overrides)
    if not isinstance(recipe, RegressorRecipe):
        raise InputError(f"{config_name(config)}: trains no regressor, so it has no images; give a config that does")
    body = recipe.chosen_body()
    folder = Path(pictures or recipe.output / "data")
    sources = datasets_by_key({"train": recipe.data.train}) | recipe.data.held_out(validation=True)

    reports = {}
    for key, source in sources.items():
        if is_present(source):
            file_name = key.replace("/", "_")  # The user names the datasets, and a slash would leave the folder.
            reports[key] = _inspect(source, body, folder / f"{file_name}.png")
    return reports


def _inspect(source: DatasetSettings, body: Body, picture: Path) -> DatasetReport:
    """Draw a dataset's sheet of labels, and return its counts."""
    dataset = without_corrupt(open_dataset(source, body))
    dataset = dataset.without(~dataset.records.valid, "camera pose is not valid")
    write_image(picture, label_sheet(dataset, body))

    records = dataset.records
    # A keypoint's last value is its confidence, which is zero where it has no label.
    has_keypoints2d = records.keypoints2d[..., 2].any(axis=1)
    has_keypoints3d = records.keypoints3d[..., 3].any(axis=1)
    return DatasetReport(
        source=dataset.name,
        picture=picture,
        people=len(records),
        images=len(set(records.image)),
        with_keypoints=int(has_keypoints2d.sum()),
        with_pose=int(records.has_pose.sum()),
        skipped=records.skipped,
        with_keypoints3d=int(has_keypoints3d.sum()),
    )
