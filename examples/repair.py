"""The README's picture: a pose of the open body that collides, what the exact test finds, and the repair."""

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont
from scipy.spatial.transform import Rotation

import cloaf
from cloaf.body.surfaces import unit_vectors, vertex_normals
from cloaf.collision.counts import inside_mask
from cloaf.collision.rows import SingleBodyRows
from cloaf.io.images import write_image
from cloaf.render.figures import BLUE, CAMERA_TO_Y_UP, GREEN, SUPERSAMPLING, MarkedMesh, blank_panel, finish_panel
from cloaf.render.raster import Light, draw_mesh

# Each joint turns from the T-pose by these degrees: about z (forward), then its new y (up), then its new x (left).
HAND_ON_BELLY = {
    "pelvis": (0, 20, 0),
    "head": (0, -10, 5),
    "left_collar": (-8, -8, 0),
    "left_shoulder": (-62, -14, 88),
    "left_elbow": (0, -94, 0),
    "right_collar": (5, 0, 0),
    "right_shoulder": (67, 5, 0),
    "right_elbow": (0, 25, 0),
}
BETAS = torch.tensor([1.0, 0, 0, 0, -1.5], dtype=torch.float64)

PANEL = (660, 800)
PIXELS_PER_METRE = 690
ABOVE_PELVIS_M = 0.33
"""The camera aims this far above the pelvis."""
AIM_ROW = 345
FADE_ROWS = (610, 672)
"""Between these rows the body fades to white, which leaves room for the text."""
DISTANCE_M = 5.0
MARK_OPACITY = 0.7
KEY_LIGHT = np.array([-0.45, -0.6, -0.65])
NUM_SKY_LIGHTS = 96
SHADOW_MAP_SIZE = 384
SHADOW_BIAS_M = 0.01
UNLIT = Light(strength=0, ambient=1)


def pose_from(body: cloaf.Body, degrees: dict[str, tuple[int, int, int]]) -> torch.Tensor:
    """Return the axis-angle pose (1, 72) in which the named joints have these Euler angles."""
    rotvecs = np.zeros((body.num_joints, 3))
    for name, angles in degrees.items():
        rotvecs[body.joint_names.index(name)] = Rotation.from_euler("ZYX", angles, degrees=True).as_rotvec()
    return torch.from_numpy(rotvecs).view(1, -1)


def is_lit(vertices: NDArray, faces: NDArray, direction: NDArray) -> NDArray[np.bool_]:
    """Return which vertices (V, 3) a distant light reaches, by drawing their depth as the light sees it."""
    to_light = Rotation.align_vectors([0, 0, -1], direction)[0]
    points = to_light.apply(vertices - vertices.mean(axis=0)) + np.array([0, 0, DISTANCE_M])
    centre = SHADOW_MAP_SIZE / 2
    focal = 0.7 * centre * DISTANCE_M
    intrinsics = np.array([[focal, 0, centre], [0, focal, centre], [0, 0, 1]])
    canvas = np.zeros((SHADOW_MAP_SIZE, SHADOW_MAP_SIZE, 3), np.uint8)
    depth = draw_mesh(canvas, points, faces, BLUE, intrinsics)
    columns, rows = np.rint(focal * points[:, :2] / points[:, 2:] + centre).astype(int).T
    return points[:, 2] < depth[rows, columns] + SHADOW_BIAS_M


def studio_light(vertices: NDArray, faces: NDArray) -> NDArray:
    """Return each vertex's brightness (V,) under a wide lamp and the sky. Their soft shadows show where limbs touch."""
    normals = vertex_normals(vertices, faces)
    scatter = np.random.default_rng(0).normal(size=(NUM_SKY_LIGHTS, 3))

    def irradiance(directions: NDArray) -> NDArray:
        cosines = np.maximum(directions @ normals.T, 0)
        return np.mean(cosines * [is_lit(vertices, faces, direction) for direction in directions], axis=0)

    sky = irradiance(unit_vectors(np.concatenate([scatter, -scatter])))
    lamp = irradiance(unit_vectors(KEY_LIGHT + 0.25 * scatter))
    return 0.3 + 1.3 * sky + 0.55 * lamp


def panel(vertices: NDArray, faces: NDArray, inside: NDArray, colour: NDArray, title: str, note: str) -> NDArray:
    """Return a picture of a mesh in camera space, with its `inside` vertices in red, over two lines of text."""
    width, height = PANEL
    image = blank_panel(PANEL)
    focal = SUPERSAMPLING * PIXELS_PER_METRE * DISTANCE_M
    intrinsics = np.array([[focal, 0, SUPERSAMPLING * width / 2], [0, focal, SUPERSAMPLING * AIM_ROW], [0, 0, 1]])
    draw_mesh(image, vertices, faces, studio_light(vertices, faces)[:, None] * colour, intrinsics, light=UNLIT)
    image = finish_panel(image, [MarkedMesh(vertices, faces, inside)], intrinsics, MARK_OPACITY)
    whiteness = np.interp(np.arange(height), FADE_ROWS, [0, 1])[:, None, None]
    picture = Image.fromarray(np.rint(image + whiteness * (255 - image)).astype(np.uint8))

    pen = ImageDraw.Draw(picture)
    pen.text((width / 2, height - 62), title, fill=(30, 30, 30), font=ImageFont.load_default(42), anchor="ms")
    pen.text((width / 2, height - 18), note, fill=(90, 90, 90), font=ImageFont.load_default(31), anchor="ms")
    return np.asarray(picture)


def main() -> None:
    """Repair the pose, and write repair.png. The figures in its captions are measured."""
    body = cloaf.load_body()
    pose = pose_from(body, HAND_ON_BELLY)
    poses = torch.cat([pose, cloaf.untangle(body, pose, BETAS).poses])
    assert cloaf.check(body, poses, BETAS).clean.tolist() == [False, True]
    inside = inside_mask(SingleBodyRows(body, poses, BETAS), 0)
    unmarked = np.zeros_like(inside)

    posed = body.pose(poses, BETAS)
    aim = posed.joints[0, 0].numpy() + np.array([0, ABOVE_PELVIS_M, 0])
    before, after = (posed.vertices.numpy() - aim) * CAMERA_TO_Y_UP + [0, 0, DISTANCE_M]
    mean_move_mm = 1000 * np.linalg.norm(after - before, axis=1).mean()
    panels = [
        panel(before, body.faces, unmarked, BLUE, "A collision", "The hand is in the belly."),
        panel(before, body.faces, inside, BLUE, "The exact test", f"{inside.sum()} vertices are inside."),
        panel(after, body.faces, unmarked, GREEN, "The repair", f"Vertices move {mean_move_mm:.0f} mm on average."),
    ]
    write_image("repair.png", np.hstack(panels))


if __name__ == "__main__":
    main()
