"""What the recipes that learn from scans share: HIPNet's and X-Avatar's."""

from dataclasses import replace
from typing import Any

from jaxtyping import Float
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
"""Validation looks at no more scans than this, over all subjects."""


class ScanRecipe(Recipe):
    """A config whose data are the scans of one subject or more."""

    data: Scans

    def chosen_body(self) -> Body:
        """Return the body model that the recipe names, in the first subject's gender."""
        first_subject = subject_folders(self.data.subjects)[0]
        return load_body(self.body, gender=gender_of(first_subject), family=self.family)

    def training_people(self) -> list[Person]:
        """Return the subjects with the frames of their folders `train`."""
        people = read_people(self.data, "train", self.body, self.family)
        if not people:
            raise InputError(f"{self.data.subjects[0]}: has no scans to train on; put them in its folder `train`")
        return people

    def validation_people(self) -> list[Person]:
        """Return the subjects with the frames of their folders `val`. There may be none."""
        # Even a run on RGB-D frames is validated on meshes, since a depth image does not say what is inside.
        meshes = self.data.model_copy(update={"every": 1, "source": "scans"})
        try:
            return read_people(meshes, "val", self.body, self.family)
        except InputError:
            if self.data.source == "scans":
                raise
            return []


class ScanTask(Task):
    """Validates on a subject's folder `val`, if there is one, and never on `test`."""

    network: LearnedBody

    def __init__(self, recipe: ScanRecipe, network: LearnedBody, samples: ScanStream, sizes: Settings) -> None:
        super().__init__(recipe, network, samples, recipe.weights_header(sizes, network.body))
        # The weights hold each subject's skeleton, so that they can be posed without the scans.
        for rest_joints, person in zip(network.rest_joints, samples.people, strict=True):
            rest_joints.copy_(person.joints()[: len(rest_joints)])
        people = [person for person in recipe.validation_people() if person.name in network.subjects]
        self.held_out = _thin_out(people, VALIDATION_SCANS)

    def training_step(self, batch: Any, index: int) -> Tensor:
        # Half precision cannot place a surface to a millimetre.
        with without_autocast(batch["pose"]):
            return super().training_step(batch, index)

    def validation_metrics(self) -> dict[str, float]:
        """Return the IoUs with the held-out scans, if there are any."""
        if not self.held_out:
            return {}
        return score_people(self.network, self.held_out, surfaces=False)["learned"]


def eikonal_loss(gradients: Float[Tensor, "... 3"]) -> Float[Tensor, ""]:
    """Return how far a field's gradients are from the unit norm of a signed distance's (HIPNet, equation 5)."""
    return (gradients.norm(dim=-1) - 1).square().mean()


def _thin_out(people: list[Person], max_scans: int) -> list[Person]:
    """Return people with at most so many frames between them, spread evenly over each one's own."""
    people = people[:max_scans]
    thinned = []
    for person in people:
        count = max_scans // len(people)
        stride = max(1, len(person.frames) // count)
        thinned.append(replace(person, frames=person.frames[::stride][:count]))
    return thinned
