"""Rebuild `cloaf/assets/open_smplx.npz`: the open body's people again, with fingers, a jaw, eyes and expressions."""

import anny
import igl
import numpy as np
import torch
import trimesh
from build_open_body import (
    BETAS,
    PEOPLE,
    SIDES,
    Y_UP,
    People,
    bone_weights,
    closest_points,
    coco_regressor,
    decimate,
    fit_correctives,
    fit_regressor,
    main,
    merge_bones,
    model_file,
    sample_adults,
    spread_trunk,
    standing,
)
from numpy.typing import NDArray
from scipy.linalg import block_diag

from cloaf.body.skeleton import EXPRESSIONS, JOINT_NAMES, SMPLX_PARENTS
from cloaf.io.bodies import open_body
from cloaf.paths import ASSETS

VERTICES = 10475
EYE_RADIUS_M = 0.01175
"""Small enough to clear the lids at rest."""
NAMES = JOINT_NAMES[55]
FINGER_BONES = {
    f"{finger}_0{bone}_{short}": NAMES.index(f"{side}_{finger}{bone}")
    for short, side, _ in SIDES
    for finger in ("index", "middle", "pinky", "ring", "thumb")
    for bone in (1, 2, 3)
}
RELAXED_CURL = (0.15, 0.3, 0.15)

# The 51 inner landmarks of the 68-point face, seen from the front, in millimetres from midway between the eyes.
_BROW = [(52, 10), (44, 16), (34, 18), (24, 17), (14, 14)]
_EYE = [(43, -1), (36, 5), (26, 5), (17, -2), (26, -6), (36, -6)]
FACE_MM = [
    *((-x, y) for x, y in _BROW), *_BROW[::-1],
    (0, 2), (0, -10), (0, -22), (0, -33), (-13, -43), (-7, -45), (0, -46), (7, -45), (13, -43),
    *((-x, y) for x, y in _EYE), *(_EYE[k] for k in (3, 2, 1, 0, 5, 4)),
    (-24, -70), (-15, -64), (-6, -61), (0, -62), (6, -61), (15, -64),
    (24, -70), (15, -76), (7, -79), (0, -80), (-7, -79), (-15, -76),
    (-20, -69), (-7, -68), (0, -68), (7, -68), (20, -69), (7, -72), (0, -72), (-7, -72),
]  # fmt: skip


def following(points: NDArray, vertices: NDArray) -> NDArray:
    """The matrix (points, V) that makes each point move with the vertices around it, as their affine mix."""
    matrix = np.zeros((len(points), len(vertices)))
    for row, point in zip(matrix, points, strict=True):
        near = np.argsort(np.linalg.norm(vertices - point, axis=1))[:60]
        row[near] = np.linalg.pinv(np.c_[vertices[near], np.ones(60)].T) @ np.r_[point, 1]
    return matrix


def face_rig() -> tuple[NDArray, NDArray]:
    """The matrix (3, V) that places the jaw and both eyes, and the jaw's share (V,) of each vertex."""
    model = anny.Anny(rig="makehuman", topology="notoes", skinning_method="lbs")
    rest, bones = model(), list(model.bone_labels)
    below = {bones.index("jaw")}
    for bone, parent in enumerate(model.bone_parents):
        below |= {bone} if int(parent) in below else set()
    vertices, heads = (rest[key][0].numpy() @ Y_UP.T for key in ("rest_vertices", "rest_bone_heads"))
    pivots = heads[[bones.index(name) for name in ("jaw", "eye.L", "eye.R")]]
    return following(pivots, vertices), bone_weights(model)[:, sorted(below)].sum(1)


def expression_dirs() -> NDArray:
    """(V, 3, 10) principal components of random faces, without the actions that the jaw and eye joints stand for."""
    model = anny.Anny(rig="game_engine", topology="notoes", skinning_method="lbs", facial_actions="all")
    names = [n for n in model.facial_action_labels if not n.startswith(("jaw", "eyeLook", "tongue", "mouthClose"))]
    rng = np.random.default_rng(0)
    both = {name: name.removesuffix("Left").removesuffix("Right") for name in names}
    strength = {stem: rng.random(PEOPLE) * (rng.random(PEOPLE) < 0.3) for stem in sorted(set(both.values()))}
    actions = {name: torch.from_numpy(strength[stem] * rng.uniform(0.7, 1, PEOPLE)) for name, stem in both.items()}
    faces = model(facial_actions=actions)["rest_vertices"].numpy() @ Y_UP.T
    _, spread, modes = np.linalg.svd((faces - faces.mean(0)).reshape(PEOPLE, -1), full_matrices=False)
    dirs = modes[:EXPRESSIONS].T * spread[:EXPRESSIONS] / np.sqrt(PEOPLE)
    return np.where(np.abs(dirs) > 1e-7, dirs, 0).reshape(-1, 3, EXPRESSIONS)


def split_weights(coarse: NDArray, fingers: NDArray, jaw: NDArray) -> NDArray:
    """Weights (V, 55) from those of the 24 joints, of the 30 finger bones, and the jaw's share."""
    weights = np.c_[coarse[:, :22], np.zeros((len(coarse), 3)), fingers]
    weights[:, 20:22] += coarse[:, 22:] - fingers.reshape(-1, 2, 15).sum(2)
    weights[:, 22] = np.minimum(jaw, weights[:, 15])
    weights[:, 15] -= weights[:, 22]
    weights[weights < np.maximum(np.sort(weights, 1)[:, -4:-3], 0.005)] = 0
    return weights / weights.sum(1, keepdims=True)


def face_landmarks(template: NDArray, faces: NDArray, between_eyes: NDArray) -> tuple[NDArray, NDArray]:
    """The faces (51,) and barycentric coordinates (51, 3) that rays from the front meet first."""
    origins = between_eyes + np.c_[np.array(FACE_MM) / 1000, np.ones(len(FACE_MM))]
    face = np.array([igl.ray_mesh_intersect(at, np.array([0, 0, -1.0]), template, faces)[0][0] for at in origins])
    corners = np.pad(template[faces[face], :2], ((0, 0), (0, 0), (0, 1)), constant_values=1)
    return face.astype(np.int32), np.linalg.solve(corners.mT, np.c_[origins[:, :2], np.ones(len(face))][..., None])[
        ..., 0
    ]


def relaxed_hands() -> dict[str, NDArray]:
    """Gently curled fingers as the mean, and each axis as a component of its own."""
    left = np.zeros((5, 3, 3))
    left[:4, :, 2] = -np.array(RELAXED_CURL)
    means = {"hands_meanl": left.ravel(), "hands_meanr": (left * [1, -1, -1]).ravel()}
    return means | {f"hands_components{side}": np.eye(45) for side in "lr"}


def open_betas(fine: NDArray, people: People) -> NDArray:
    """Everyone's betas (people, 10) on the 24-joint body, so that one set of betas serves both."""
    body = open_body()
    carry = closest_points(body.template, fine.mean(0), people.faces)
    offsets = np.array([carry @ person for person in fine - fine.mean(0)]).reshape(PEOPLE, -1)
    return np.linalg.lstsq(body.shapedirs.reshape(-1, BETAS), offsets.T)[0].T


def build() -> dict[str, NDArray]:
    people, (face_pivots, jaw) = sample_adults(), face_rig()
    coarse, bones = merge_bones(people), sorted(FINGER_BONES, key=FINGER_BONES.__getitem__)
    fine, joints = standing(people, coarse)
    knuckles = following(np.array([people.heads[bone].mean(0) for bone in bones]), people.vertices.mean(0))
    joints = np.concatenate([joints[:, :22], np.r_[face_pivots, knuckles] @ fine], 1)

    ball = trimesh.creation.icosphere(2, EYE_RADIUS_M)
    size, count = len(ball.vertices), VERTICES - 2 * len(ball.vertices)
    carry, skin_faces = decimate(fine.mean(0), people.faces, coarse, joints.mean(0), 2 * count - 4)
    faces = np.r_[skin_faces, ball.faces + count, ball.faces + count + size]
    eyes = (joints[:, 23:25, None] + ball.vertices).reshape(PEOPLE, -1, 3)
    vertices = np.concatenate([[carry @ person for person in fine], eyes], 1)
    template, rest = vertices.mean(0), joints.mean(0)

    coarse = spread_trunk(carry @ coarse, template[:count], rest)
    fingers = carry @ people.weights[:, [list(people.heads).index(bone) for bone in bones]]
    weights = np.r_[split_weights(coarse, fingers, carry @ jaw), np.eye(55)[[23, 24]].repeat(size, 0)]
    shapes = np.linalg.lstsq(open_betas(fine, people), (vertices - template).reshape(PEOPLE, -1))[0]
    expressions = (carry @ expression_dirs().reshape(len(jaw), -1)).reshape(count, 3, -1)
    correctives = fit_correctives(template[:count], rest, coarse)[..., : 9 * 21]
    regressor = fit_regressor(vertices[:, :count], joints)
    regressor[23:25] = 0
    regressor = np.c_[regressor, np.pad(block_diag(*np.full((2, size), 1 / size)), ((23, 30), (0, 0)))]
    landmark_faces, landmark_shares = face_landmarks(template, faces, rest[23:25].mean(0))
    real = {
        "v_template": template,
        "shapedirs": np.dstack([shapes.T.reshape(-1, 3, BETAS), np.pad(expressions, ((0, 2 * size), (0, 0), (0, 0)))]),
        "posedirs": np.pad(correctives, ((0, 2 * size), (0, 0), (0, 9 * 33))),
        "J_regressor": regressor,
        "weights": weights,
        "coco_regressor": coco_regressor(people, fine.mean(0), template, faces, 55),
        "lmk_bary_coords": landmark_shares,
        **relaxed_hands(),
    }
    return model_file(real, faces, SMPLX_PARENTS) | {"lmk_faces_idx": landmark_faces}


if __name__ == "__main__":
    main(build, ASSETS / "open_smplx.npz")
