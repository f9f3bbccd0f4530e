"""Keeping a run's origin up to date while it trains."""

import json
import logging
from typing import Any

import cloaf
from cloaf.io.cache import json_digest
from cloaf.io.checksums import SHA256_DIGITS, sha256_of
from cloaf.training.folder import StoredRun, is_own_weights
from cloaf.training.inputs import Input, changed_files, image_fingerprints, inputs_of
from cloaf.training.origin import CMU_TERMS, Origin, Parent, Stage, TrainingSet, read_origin, terms_of, weights_file
from cloaf.training.settings import Recipe
from cloaf.training.task import Task

log = logging.getLogger(__name__)

MAX_IMAGES_RECORDED = 100_000
"""At most this many images of each dataset are recorded. They add 1.4 MB to a file of weights."""
MAX_FILES_NAMED = 3
_RESEARCH_DATASETS = {"3dpw": "3DPW", "emdb": "EMDB", "bedlam": "BEDLAM"}


class History:
    """The origin of a run's weights at any step from the one that it goes on from."""

    def __init__(self, task: Task, stored: StoredRun | None) -> None:
        """Read the run's inputs, and warn of those that have changed since its checkpoint."""
        recipe = task.recipe
        self.inputs = inputs_of(recipe)
        labels = {source.key: json_digest(source.files) for source in self.inputs}
        self.stage = _stage(recipe.model_dump(mode="json"), cloaf.__version__, labels)

        if stored is None:
            self.start = _with_inputs(_from_parent(recipe), task, self.inputs)
        elif stored.origin is None:
            self.start = _with_inputs(_from_earlier_release(recipe, stored), task, self.inputs)
        elif warn_of_changed_inputs(stored, self.inputs, "the run goes on with them, and history.json records it"):
            self.start = _with_inputs(stored.origin, task, self.inputs)
        else:
            self.start = stored.origin

    def at(self, step: int) -> Origin:
        """Return the origin of the weights after a step."""
        return self.start.continued(self.stage, step).model_copy(update={"cloaf": cloaf.__version__})

    def add_to(self, checkpoint: dict[str, Any]) -> None:
        """Record the origin in a checkpoint's header, and beside it each input file's fingerprint."""
        origin = self.at(checkpoint["global_step"])
        checkpoint["cloaf"] = checkpoint["cloaf"] | {"origin": origin.model_dump(mode="json")}
        checkpoint["cloaf_inputs"] = json.dumps({source.key: source.files for source in self.inputs})


def warn_of_changed_inputs(stored: StoredRun, inputs: list[Input], consequence: str) -> bool:
    """Name the files that are not as they were at a run's checkpoint, and return whether there are any."""
    changed = [] if stored.inputs is None else changed_files(stored.inputs, inputs)
    if changed:
        names = ", ".join(changed[:MAX_FILES_NAMED])
        if len(changed) > MAX_FILES_NAMED:
            names += f" and {len(changed) - MAX_FILES_NAMED} more"
        log.warning("the run's data have changed since step %d, in %s; %s", stored.step, names, consequence)
    return bool(changed)


def _stage(settings: dict[str, Any], release: str | None, labels: dict[str, str]) -> Stage:
    """Return a stage of no steps yet, under a recipe's settings as plain values."""
    hardware = settings["hardware"]
    devices = hardware["devices"]
    num_devices = devices if isinstance(devices, int) else len(devices)
    return Stage(
        first_step=0,
        last_step=0,
        cloaf=release,
        processes=num_devices * hardware["nodes"],
        precision=hardware["precision"],
        trainer=settings["trainer"],
        labels=labels,
    )


def _from_parent(recipe: Recipe) -> Origin:
    """Return the origin of a run's starting weights, with all that they inherit from its checkpoint or its backbone."""
    checkpoint = recipe.starting_checkpoint
    if checkpoint is None:
        backbone = getattr(getattr(recipe, "model", None), "backbone_weights", None)
        terms = [_unknown_terms(f"the backbone's weights {weights_file(backbone).name}")] if backbone else []
        return Origin(cloaf=cloaf.__version__, terms=terms)

    inherited = read_origin(checkpoint)
    parent = Parent(
        name=checkpoint.name,
        sha256=sha256_of(weights_file(checkpoint)),
        origin=inherited.model_copy(update={"images": ""}) if inherited else None,
    )
    terms = terms_of(checkpoint)
    if not terms and inherited is None:
        terms = [_unknown_terms(f"the checkpoint {checkpoint.name}")]
    return Origin(cloaf=cloaf.__version__, parent=parent, terms=terms, images=inherited.images if inherited else "")


def _from_earlier_release(recipe: Recipe, stored: StoredRun) -> Origin:
    """Return what can still be told of a run that kept no record. Its steps count under its last settings."""
    origin = Origin(cloaf=cloaf.__version__) if is_own_weights(recipe) else _from_parent(recipe)
    if recipe.starting_checkpoint is not None:
        # The file of that name may have been another when the run began.
        parent = Parent(name=recipe.starting_checkpoint.name, sha256=None)
        origin = origin.model_copy(update={"parent": parent})
    return origin.continued(_stage(stored.settings, release=None, labels={}), stored.step)


def _with_inputs(origin: Origin, task: Task, inputs: list[Input]) -> Origin:
    """Return an origin to which a task's training data are added, with their terms and their images."""
    training = [source for source in inputs if source.key != "data.val"]
    datasets = list(origin.datasets)
    for dataset in map(_training_set, training):
        if dataset not in datasets:
            datasets.append(dataset)

    terms = [*origin.terms, *map(_terms_of_input, training)]
    body_name = task.header.get("body")
    if body_name is not None and not task.recipe.chosen_body().is_open:
        terms.append(f"{body_name}: the body model's licence; SMPL's, SMPL-H's and SMPL-X's are non-commercial")

    images = origin.image_fingerprints()
    for settings, opened in task.training_images():
        images |= image_fingerprints(settings, opened, MAX_IMAGES_RECORDED)
    update = {"datasets": datasets, "terms": list(dict.fromkeys(terms)), "images": "".join(sorted(images))}
    return origin.model_copy(update=update)


def _training_set(source: Input) -> TrainingSet:
    """Return the record of an input, which holds no path."""
    name = source.path.resolve().name if source.path else None
    fingerprints = list(source.files.values())
    is_one_hashed_file = len(fingerprints) == 1 and len(fingerprints[0]) == SHA256_DIGITS
    sha256 = fingerprints[0] if is_one_hashed_file else None
    return TrainingSet(key=source.key, kind=source.kind, name=name, sha256=sha256)


def _terms_of_input(source: Input) -> str:
    """Return the terms of a training input, as far as its kind tells them."""
    if source.path is None:  # Sampled poses come from the shipped pose model.
        return CMU_TERMS
    if source.kind in _RESEARCH_DATASETS:
        return f"{_RESEARCH_DATASETS[source.kind]}: its own licence, for non-commercial research"
    return _unknown_terms(f"the data in {source.path.resolve().name}")


def _unknown_terms(source: str) -> str:
    return f"The terms of {source}, which cloaf does not know"
