"""Rebuild `cloaf/assets/open_smplx.npz`: the open body's people again, with fingers, a jaw, eyes and expressions."""

import anny
import igl
import numpy as np
import torch
import trimesh
from anny_people import NUM_PEOPLE, SIDES, People, bone_weights, in_rest_pose, sample_adults, smpl_weights, y_up
from body_tables import (
    Faces,
    Vertices,
    barycentric_transfer,
    build_command,
    decimate,
    fit_correctives,
    fit_joint_regressor,
    four_largest,
    model_file,
    principal_directions,
    spread_trunk,
    transfer_coco_regressor,
)
from jaxtyping import Float
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from cloaf.body.skeleton import EXPRESSIONS, SHARED_JOINTS, SMPLX_PARENTS
from cloaf.io.bodies import open_body
from cloaf.paths import ASSETS

NUM_VERTICES = 10475
NUM_JOINTS = len(SMPLX_PARENTS)
HEAD = 15
WRISTS = slice(20, 22)
JAW = 22
EYES = slice(23, 25)
FINGERS = slice(25, 55)
FINGER_BONES = [
    f"{finger}_0{bone}_{suffix}"
    for suffix in SIDES.values()
    for finger in ("index", "middle", "pinky", "ring", "thumb")
    for bone in (1, 2, 3)
]
"""Anny's bones for SMPL-X's finger joints, in their order."""
RELAXED_CURL_RAD = (0.15, 0.3, 0.15)
EYE_RADIUS_M = 0.01175
"""Small enough to clear the lids at rest."""
EYEBALL = trimesh.creation.icosphere(2, EYE_RADIUS_M)
NUM_EYE_VERTICES = len(EYEBALL.vertices)
NUM_SKIN_VERTICES = NUM_VERTICES - 2 * NUM_EYE_VERTICES
"""The skin's vertices come first, then the left eyeball's, and then the right one's."""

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


def affine_regressor(points: Float[NDArray, "P 3"], vertices: Vertices) -> Float[NDArray, "P V"]:
    """Return the matrix that makes each point move with the vertices around it, as their affine combination."""
    num_near = 60
    regressor = np.zeros((len(points), len(vertices)))
    for row, point in enumerate(points):
        near_ids = np.argsort(np.linalg.norm(vertices - point, axis=1))[:num_near]
        homogeneous = np.c_[vertices[near_ids], np.ones(num_near)]
        regressor[row, near_ids] = np.linalg.pinv(homogeneous.T) @ np.r_[point, 1]
    return regressor


def face_rig() -> tuple[Float[NDArray, "3 V"], Float[NDArray, " V"]]:
    """Return the regressor of the jaw and both eyes, and the jaw's skinning weights, on Anny's mesh."""
    # The people's own rig has no bones in the face.
    model = anny.Anny(rig="makehuman", topology="notoes", skinning_method="lbs")
    bones = list(model.bone_labels)
    jaw_and_below = {bones.index("jaw")}
    for bone, parent in enumerate(model.bone_parents):
        if int(parent) in jaw_and_below:
            jaw_and_below.add(bone)
    jaw_weights = bone_weights(model)[:, sorted(jaw_and_below)].sum(axis=1)

    rest = model()
    bone_heads = y_up(rest["rest_bone_heads"][0])
    pivots = bone_heads[[bones.index(name) for name in ("jaw", "eye.L", "eye.R")]]
    return affine_regressor(pivots, y_up(rest["rest_vertices"][0])), jaw_weights


def expression_directions() -> Float[NDArray, "V 3 10"]:
    """Return the principal components of random expressions, without the actions of the jaw's and the eyes' joints."""
    model = anny.Anny(rig="game_engine", topology="notoes", skinning_method="lbs", facial_actions="all")
    left_to_joints = ("jaw", "eyeLook", "tongue", "mouthClose")
    names = [name for name in model.facial_action_labels if not name.startswith(left_to_joints)]

    # A face shows three actions in ten, and nearly alike on its two sides.
    rng = np.random.default_rng(0)
    action_of = {name: name.removesuffix("Left").removesuffix("Right") for name in names}
    strengths = {}
    for action in sorted(set(action_of.values())):
        strengths[action] = rng.random(NUM_PEOPLE) * (rng.random(NUM_PEOPLE) < 0.3)
    amounts = {name: torch.from_numpy(strengths[action_of[name]] * rng.uniform(0.7, 1, NUM_PEOPLE)) for name in names}

    meshes = y_up(model(facial_actions=amounts)["rest_vertices"])
    directions = principal_directions(meshes, EXPRESSIONS)
    return np.where(np.abs(directions) > 1e-7, directions, 0)  # Outside the face there is only rounding noise.


def skinning_weights(
    body_weights: Float[NDArray, "S 24"], finger_weights: Float[NDArray, "S 30"], jaw_weights: Float[NDArray, " S"]
) -> Float[NDArray, "V 55"]:
    """Return the weights of all the vertices, from the skin's on SMPL's joints, on the fingers and on the jaw."""
    skin = np.zeros((NUM_SKIN_VERTICES, NUM_JOINTS))
    skin[:, :SHARED_JOINTS] = body_weights[:, :SHARED_JOINTS]
    skin[:, FINGERS] = finger_weights
    # A wrist takes over SMPL's hand joint, and gives up what the fingers now have. The jaw takes from the head.
    skin[:, WRISTS] += body_weights[:, SHARED_JOINTS:] - finger_weights.reshape(-1, 2, 15).sum(axis=2)
    skin[:, JAW] = np.minimum(jaw_weights, skin[:, HEAD])
    skin[:, HEAD] -= skin[:, JAW]

    eyeballs = np.eye(NUM_JOINTS)[EYES].repeat(NUM_EYE_VERTICES, axis=0)
    return np.concatenate([four_largest(skin), eyeballs])


def joint_regressor(vertices: Float[NDArray, "N V 3"], joints: Float[NDArray, "N 55 3"]) -> Float[NDArray, "55 V"]:
    """Return the regressor in which each eye is the centre of its ball, and the other joints come from the skin."""
    regressor = np.zeros((NUM_JOINTS, NUM_VERTICES))
    regressor[:, :NUM_SKIN_VERTICES] = fit_joint_regressor(vertices[:, :NUM_SKIN_VERTICES], joints)
    regressor[EYES] = 0
    regressor[EYES, NUM_SKIN_VERTICES:] = np.eye(2).repeat(NUM_EYE_VERTICES, axis=1) / NUM_EYE_VERTICES
    return regressor


def blend_shapes(
    vertices: Float[NDArray, "N V 3"], betas: Float[NDArray, "N B"], from_anny: csr_matrix
) -> Float[NDArray, "V 3 B+10"]:
    """Return the directions that best give everyone's vertices from their betas, and then those of the expressions."""
    offsets = (vertices - vertices.mean(axis=0)).reshape(NUM_PEOPLE, -1)
    shapes = np.linalg.lstsq(betas, offsets)[0].T.reshape(NUM_VERTICES, 3, -1)
    expressions = np.zeros((NUM_VERTICES, 3, EXPRESSIONS))
    on_skin = from_anny @ expression_directions().reshape(-1, 3 * EXPRESSIONS)
    expressions[:NUM_SKIN_VERTICES] = on_skin.reshape(-1, 3, EXPRESSIONS)
    return np.concatenate([shapes, expressions], axis=2)


def open_body_betas(anny_vertices: Float[NDArray, "N V 3"], anny_faces: Faces) -> Float[NDArray, "N B"]:
    """Return everyone's betas on the 24-joint open body, so that one set of betas serves both bodies."""
    body = open_body("smpl")
    anny_template = anny_vertices.mean(axis=0)
    from_anny = barycentric_transfer(body.template, anny_template, anny_faces)
    offsets = np.array([from_anny @ person for person in anny_vertices - anny_template]).reshape(NUM_PEOPLE, -1)
    return np.linalg.lstsq(body.shapedirs.reshape(-1, body.num_betas), offsets.T)[0].T


def face_landmarks(template: Vertices, faces: Faces, between_eyes: NDArray) -> tuple[NDArray, NDArray]:
    """Return the faces (51,) and the barycentric coordinates (51, 3) that rays from the front meet first."""
    ones = np.ones(len(FACE_MM))
    origins = between_eyes + np.c_[np.array(FACE_MM) / 1000, ones]  # They start a metre before the face.
    backwards = np.array([0, 0, -1.0])
    first_hits = [igl.ray_mesh_intersect(origin, backwards, template, faces)[0] for origin in origins]
    face_ids = np.array([hit[0] for hit in first_hits], np.int32)

    # The rays run along z, so x and y alone give the coordinates. The row of ones makes them sum to one.
    corners = template[faces[face_ids]]
    corners[..., 2] = 1
    targets = np.c_[origins[:, :2], ones]
    return face_ids, np.linalg.solve(corners.mT, targets[..., None])[..., 0]


def relaxed_hands() -> dict[str, NDArray]:
    """Return SMPL-X's tables of hand poses: gently curled fingers as the mean, and each axis as a component."""
    left = np.zeros((5, 3, 3))
    left[:4, :, 2] = -np.array(RELAXED_CURL_RAD)  # The thumb, which comes last, stays straight.
    right = left * [1, -1, -1]
    return {
        "hands_meanl": left.ravel(),
        "hands_meanr": right.ravel(),
        "hands_componentsl": np.eye(45),
        "hands_componentsr": np.eye(45),
    }


def finger_rig(people: People) -> tuple[Float[NDArray, "30 V"], Float[NDArray, "V 30"]]:
    """Return the regressor of the finger joints, and their skinning weights, on Anny's mesh."""
    pivots = np.array([people.bone_heads[bone].mean(axis=0) for bone in FINGER_BONES])
    columns = [list(people.bone_heads).index(bone) for bone in FINGER_BONES]
    return affine_regressor(pivots, people.vertices.mean(axis=0)), people.weights[:, columns]


def with_eyeballs(
    skins: Float[NDArray, "N S 3"], skin_faces: Faces, eyes: Float[NDArray, "N 2 3"]
) -> tuple[Float[NDArray, "N V 3"], Faces]:
    """Return everyone's vertices, and the faces, with a ball around each eye's joint."""
    eyeballs = (eyes[:, :, None] + EYEBALL.vertices).reshape(NUM_PEOPLE, -1, 3)
    left_faces = EYEBALL.faces + NUM_SKIN_VERTICES
    right_faces = left_faces + NUM_EYE_VERTICES
    return np.concatenate([skins, eyeballs], axis=1), np.concatenate([skin_faces, left_faces, right_faces])


def build() -> dict[str, NDArray]:
    """Return the arrays of the model file."""
    people = sample_adults()
    face_regressor, jaw_weights = face_rig()
    finger_regressor, finger_weights = finger_rig(people)
    anny_weights = smpl_weights(people)
    anny_vertices, smpl_joints = in_rest_pose(people, anny_weights)
    anny_template = anny_vertices.mean(axis=0)
    face_and_finger_joints = np.concatenate([face_regressor, finger_regressor]) @ anny_vertices
    joints = np.concatenate([smpl_joints[:, :SHARED_JOINTS], face_and_finger_joints], axis=1)
    mean_joints = joints.mean(axis=0)

    num_skin_faces = 2 * NUM_SKIN_VERTICES - 4  # This is Euler's formula for a closed mesh without handles.
    from_anny, skin_faces = decimate(anny_template, people.faces, anny_weights, mean_joints, num_skin_faces)
    skins = np.array([from_anny @ person for person in anny_vertices])
    vertices, faces = with_eyeballs(skins, skin_faces, joints[:, EYES])
    template = vertices.mean(axis=0)

    skin_template = template[:NUM_SKIN_VERTICES]
    body_weights = spread_trunk(from_anny @ anny_weights, skin_template, mean_joints)
    num_features = 9 * (SHARED_JOINTS - 1)
    correctives = fit_correctives(skin_template, mean_joints, body_weights)
    posedirs = np.zeros((NUM_VERTICES, 3, 9 * (NUM_JOINTS - 1)))
    posedirs[:NUM_SKIN_VERTICES, :, :num_features] = correctives[..., :num_features]

    landmark_faces, landmark_coordinates = face_landmarks(template, faces, mean_joints[EYES].mean(axis=0))
    tables = {
        "v_template": template,
        "shapedirs": blend_shapes(vertices, open_body_betas(anny_vertices, people.faces), from_anny),
        "posedirs": posedirs,
        "J_regressor": joint_regressor(vertices, joints),
        "weights": skinning_weights(body_weights, from_anny @ finger_weights, from_anny @ jaw_weights),
        "coco_regressor": transfer_coco_regressor(people.coco_regressor, anny_template, template, faces, NUM_JOINTS),
        "lmk_bary_coords": landmark_coordinates,
        **relaxed_hands(),
    }
    return model_file(tables, faces, SMPLX_PARENTS) | {"lmk_faces_idx": landmark_faces}


if __name__ == "__main__":
    build_command(build, ASSETS / "open_smplx.npz")
