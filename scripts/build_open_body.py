"""Rebuild `cloaf/assets/open_body.npz` from Anny. It needs `pip install ".[assets]"`; see docs/body.md."""

import numpy as np
from anny_people import in_rest_pose, sample_adults, smpl_weights
from body_tables import (
    build_command,
    decimate,
    fit_correctives,
    fit_joint_regressor,
    model_file,
    principal_directions,
    spread_trunk,
    transfer_coco_regressor,
)
from numpy.typing import NDArray

from cloaf.body.skeleton import SMPL_JOINTS, SMPL_PARENTS
from cloaf.paths import ASSETS

# The open body has SMPL's sizes, so that code which assumes them runs on it.
NUM_BETAS = 10
NUM_FACES = 13776


def build() -> dict[str, NDArray]:
    """Return the arrays of the model file."""
    people = sample_adults()
    anny_weights = smpl_weights(people)
    anny_vertices, joints = in_rest_pose(people, anny_weights)
    anny_template = anny_vertices.mean(axis=0)
    mean_joints = joints.mean(axis=0)

    from_anny, faces = decimate(anny_template, people.faces, anny_weights, mean_joints, NUM_FACES)
    vertices = np.array([from_anny @ person for person in anny_vertices])
    template = vertices.mean(axis=0)
    weights = spread_trunk(from_anny @ anny_weights, template, mean_joints)
    shapedirs = principal_directions(vertices, NUM_BETAS)
    shapedirs *= np.sign(np.einsum("vk,vkb->b", template, shapedirs))  # A positive beta grows the body.

    tables = {
        "v_template": template,
        "shapedirs": shapedirs,
        "posedirs": fit_correctives(template, mean_joints, weights),
        "J_regressor": fit_joint_regressor(vertices, joints),
        "weights": weights,
        "coco_regressor": transfer_coco_regressor(people.coco_regressor, anny_template, template, faces, SMPL_JOINTS),
    }
    return model_file(tables, faces, SMPL_PARENTS)


if __name__ == "__main__":
    build_command(build, ASSETS / "open_body.npz")
