"""One web page that plays a motion before and after its repair, with no internet connection.

The page skins the body itself. Rotations are stored in 16 bits and the correctives as a few morph targets, so what it
shows is within a millimetre or two of what was tested. The keys of what is packed here are those that
`assets/viewer_motion.js` reads.
"""

import base64
import gzip
import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import to_matrices
from cloaf.collision.scenes import PlacedRows
from cloaf.errors import InputError
from cloaf.export.morphs import fit_morphs
from cloaf.export.page_findings import find_collisions, measure_moves
from cloaf.io.atomic import atomic_path
from cloaf.paths import ASSETS
from cloaf.poses.reading.representations import encode
from cloaf.render import MANNEQUINS

SCRIPTS = (
    "three.min.js",
    "viewer_motion.js",
    "viewer_scene.js",
    "viewer_camera.js",
    "viewer_timeline.js",
    "viewer.js",
)
"""The page's scripts in `assets`. Each may use those before it."""
MAX_TARGETS = 32
MIN_SKINNING_WEIGHT = 1e-3
SPACING_M = 1.2
"""The distance between people whose places are not known."""
QUANTISED = "<i2"
"""Values of this type are scaled to fill its range."""
ALIGNMENT = 4
"""JavaScript's typed arrays must start at a multiple of their item size."""


class _Buffer:
    """Arrays one after another, as the page's typed arrays read them."""

    def __init__(self) -> None:
        self.data = bytearray()

    def add(self, values: NDArray, dtype: str) -> list[Any]:
        """Append an array, and return its type, its offset in bytes, its length, and the scale that restores it."""
        scale = 1.0
        if dtype == QUANTISED:
            scale = float(np.abs(values).max(initial=1e-12)) / np.iinfo(np.int16).max
            values = np.round(values / scale)
        self.data += bytes(-len(self.data) % ALIGNMENT)
        offset = len(self.data)
        self.data += values.astype(dtype).tobytes()
        return [dtype.removeprefix("<"), offset, values.size, scale]


def write_page(
    path: Path, title: str, before: PlacedRows, after: PlacedRows, to_y_up: NDArray, is_placed: bool
) -> None:
    """Write the page for a scene before and after its repair.

    `to_y_up` (3, 3) rotates the scenes to +y up. Unless the scene `is_placed` in one space, its people stand in a row.
    """
    rows = np.flatnonzero(before.usable & after.usable)
    if not len(rows):
        raise InputError(
            f"{title}: no row holds a pose both before and after, so there is nothing to show; check for NaN"
        )
    rows_by_frame = after.by_frame(rows)
    trans = np.stack([before.trans, after.trans]).astype(np.float64)
    if not is_placed:
        sideways = to_y_up[0]  # The page's x axis, in the file's axes.
        for people in rows_by_frame:
            slots = np.arange(len(people)) - (len(people) - 1) / 2
            trans[:, people] = np.outer(slots, SPACING_M * sideways)
    centre = np.median(trans[1, rows], axis=0)

    buffer = _Buffer()
    collisions = [_pack_collisions(buffer, scene, rows_by_frame) for scene in (before, after)]
    moves = measure_moves(before, after, rows_by_frame)
    bodies = [
        _pack_body(buffer, before, after, rows[after.body_index[rows] == index], trans - centre)
        for index in np.unique(after.body_index[rows])
    ]
    description = {
        "title": title,
        "fps": after.fps,
        "toYUp": to_y_up.ravel().tolist(),
        "floor": None if after.floor is None else after.floor - float(to_y_up[1] @ centre),
        "colours": MANNEQUINS,
        "tracks": after.tracks.tolist(),
        "frameNumbers": [int(after.frames[people[0]]) for people in rows_by_frame],
        "rowsByFrame": [people.tolist() for people in rows_by_frame],
        "collisions": collisions,
        "moves": {"mean": buffer.add(moves.mean, "<f4"), "farthest": buffer.add(moves.farthest, "<f4")},
        "bodies": bodies,
    }
    with atomic_path(path) as scratch:
        scratch.write_text(_html(description, buffer), "utf-8")


def _pack_collisions(buffer: _Buffer, scene: PlacedRows, rows_by_frame: list[NDArray]) -> dict[str, Any]:
    """Return the description of a scene's collisions."""
    collisions = find_collisions(scene, rows_by_frame)
    return {
        "collides": buffer.add(collisions.collides, "<u1"),
        "numInside": buffer.add(collisions.num_inside, "<u4"),
        "markedBits": buffer.add(collisions.marked_bits, "<u1"),
    }


def _pack_body(buffer: _Buffer, before: PlacedRows, after: PlacedRows, rows: NDArray, trans: NDArray) -> dict[str, Any]:
    """Return the description of one body and its rows: all as they were before, and then all as they are after.

    `trans` (2, N, 3) is where every row of the scene stands, before and after.
    """
    index = before.body_index[rows[0]]
    body = before.bodies[index]
    betas = before.on_body[index].betas[rows]
    rotvecs = np.concatenate([before.on_body[index].rotvecs[rows], after.on_body[index].rotvecs[rows]])
    morphs = fit_morphs(body, to_matrices(rotvecs), np.concatenate([betas, betas]), MAX_TARGETS)

    # Rest joints are stored once for each distinct shape. `np.unique` needs a column, which B = 0 would not give it.
    padded_shapes, shape_index = np.unique(np.pad(betas, ((0, 0), (0, 1))), axis=0, return_inverse=True)
    rest_joints = body.rest_joints(padded_shapes[:, :-1])
    joints_per_vertex = (body.weights > MIN_SKINNING_WEIGHT).sum(axis=1).max()
    skinning_joints = np.argsort(-body.weights, axis=1)[:, :joints_per_vertex]
    return {
        "rows": rows.tolist(),
        "parents": body.parents.tolist(),
        "arrays": {
            "faces": buffer.add(body.faces, "<u4"),
            "meanVertices": buffer.add(morphs.mean_vertices, "<f4"),
            "morphTargets": buffer.add(morphs.targets, QUANTISED),
            "morphWeights": buffer.add(morphs.weights, QUANTISED),
            "skinJoints": buffer.add(skinning_joints, "<u1"),
            "skinWeights": buffer.add(np.take_along_axis(body.weights, skinning_joints, axis=1), "<f4"),
            "restJoints": buffer.add(rest_joints, QUANTISED),
            "shapeIndex": buffer.add(shape_index, "<u4"),
            "quaternions": buffer.add(encode(rotvecs, "quaternions-xyzw"), QUANTISED),
            "trans": buffer.add(trans[:, rows], "<f4"),
        },
    }


def _html(description: dict[str, Any], buffer: _Buffer) -> str:
    """Return the page, with its scripts and its data inside it."""
    # The title travels inside the compressed data, so no part of a file's name can be taken for markup.
    text = json.dumps(description).encode()
    padding = b" " * (-len(text) % ALIGNMENT)
    payload = len(text).to_bytes(4, "little") + text + padding + buffer.data
    # Without a time stamp, the same poses always give the same page.
    data = base64.b64encode(gzip.compress(payload, compresslevel=6, mtime=0)).decode()

    head, middle, tail = (ASSETS / "viewer.html").read_text("utf-8").split("<!-- part -->")
    scripts = [(ASSETS / name).read_text("utf-8") for name in SCRIPTS]
    return head + data + middle + "".join(f"<script>{script}</script>" for script in scripts) + tail
