"""What the recipes that learn from scans share."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.per_device import without_autocast
from cloaf.errors import InputError
from cloaf.io.bodies import load_body
from cloaf.occupancy.learned import LearnedBody
from cloaf.scans.folders import Person, Scans, gender_of, read_people, subject_folders
from cloaf.scans.samples import ScanStream
from cloaf.scans.scoring import score_people
from cloaf.settings import Settings
from cloaf.training.settings import Recipe
from cloaf.training.task import Task

VALIDATION_SCANS = 6


class ScanRecipe(Recipe):
    data: Scans

    def chosen_body(self) -> Body:
        return load_body(self.body, gender=gender_of(subject_folders(self.data.subjects)[0]), family=self.family)

    def people(self) -> list[Person]:
        if not (people := read_people(self.data, "train", self.body, self.family)):
            raise InputError(f"{self.data.subjects[0]}: has no scans to train on; put them in its folder `train`")
        return people


class ScanTask(Task):
    """Validates on a subject's folder `val`, if there is one, and never on `test`."""

    network: LearnedBody

    def __init__(self, recipe: ScanRecipe, network: LearnedBody, samples: ScanStream, sizes: Settings) -> None:
        super().__init__(recipe, network, samples, recipe.header(sizes, network.body))
        for joints, person in zip(network.rest_joints, samples.people, strict=True):
            joints.copy_(person.joints()[: len(joints)])
        settings = recipe.data.model_copy(update={"every": 1})
        try:  # a mesh says what is inside, and a depth image does not
            people = read_people(settings.model_copy(update={"source": "scans"}), "val", recipe.body, recipe.family)
        except InputError:
            if settings.source == "scans":
                raise
            people = []
        people = [person for person in people if person.name in network.subjects][:VALIDATION_SCANS]
        each = VALIDATION_SCANS // max(len(people), 1)
        self.held_out = [replace(p, frames=p.frames[:: max(1, len(p.frames) // each)][:each]) for p in people]

    def training_step(self, batch: Any, index: int) -> Tensor:
        with without_autocast(batch["pose"]):  # half precision cannot place a surface to a millimetre
            return super().training_step(batch, index)

    def validation(self) -> dict[str, float]:
        return score_people(self.network, self.held_out, surfaces=False)["learned"] if self.held_out else {}
