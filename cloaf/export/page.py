"""One web page that plays a motion before and after its repair, with no network.

The page skins the body itself. Rotations are stored in 16 bits and the correctives as a few morph targets, so what it
shows is within a millimetre or two of what was tested. Which vertices are buried is worked out here, exactly.
"""

import base64
import gzip
import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import to_matrices
from cloaf.collision import CREASE_M
from cloaf.collision.counts import buried_in, examine
from cloaf.collision.rows import People
from cloaf.collision.scenes import Scene
from cloaf.export.animation import morphs
from cloaf.io.atomic import atomic_path
from cloaf.native import threaded_map
from cloaf.paths import ASSETS
from cloaf.poses.reading.representations import encoded
from cloaf.progress import progress_bar
from cloaf.render import MANNEQUINS

MOST_TARGETS = 32
SPACING_M = 1.2
"""Between people whose places are not known."""


class _Pack:
    """Arrays one after another, each described by its type, its place and its length."""

    def __init__(self) -> None:
        self.data = bytearray()

    def __call__(self, values: NDArray, dtype: str) -> list[Any]:
        scale = float(np.abs(values).max(initial=1e-12)) / 32767 if dtype == "<i2" else 1.0
        self.data += bytes(-len(self.data) % 4)
        entry = [dtype[1:], len(self.data), values.size, scale]
        self.data += (np.round(values / scale) if dtype == "<i2" else values).astype(dtype).tobytes()
        return entry


def _findings(scene: Scene, shots: list[NDArray], size: int) -> tuple[NDArray, NDArray]:
    """Which rows (N,) are not clean, and their buried vertices as bits (N, V / 8)."""
    people = People(scene.bodies, scene.cast, scene.poses, scene.rows[0].betas, None, None)
    wrong = ~examine(
        people, scene if scene.together or scene.floor is not None else None, CREASE_M, False, None, None
    ).clean
    bits, some = np.zeros((len(wrong), (size + 7) // 8), np.uint8), [shot for shot in shots if wrong[shot].any()]
    with progress_bar(len(some), "page") as bar:
        for found in threaded_map(lambda shot: list(buried_in(scene, shot)), some):
            for row, _, buried in found:
                bits[row] = np.packbits(buried, bitorder="little")
            bar.update()
    return wrong, bits


def _body(pack: _Pack, scenes: tuple[Scene, Scene], number: int, rows: NDArray, places: NDArray) -> dict[str, Any]:
    """One body, and its rows: all as they were before, and then all as they are after."""
    body, betas = scenes[0].bodies[number], scenes[0].rows[number].betas[rows]
    rotvecs = np.concatenate([scene.rows[number].rotvecs[rows] for scene in scenes])
    mean, targets, amounts = morphs(body, to_matrices(rotvecs), np.r_[betas, betas], MOST_TARGETS)
    shapes, shape_of = np.unique(np.c_[betas, np.zeros(len(betas))], axis=0, return_inverse=True)
    strongest = np.argsort(-body.weights, axis=1)[:, : (body.weights > 1e-3).sum(1).max()]
    return {
        "rows": rows.tolist(),
        "parents": body.parents.tolist(),
        "arrays": {
            "faces": pack(body.faces, "<u4"),
            "mean": pack(mean, "<f4"),
            "targets": pack(targets, "<i2"),
            "amounts": pack(amounts, "<i2"),
            "skinJoints": pack(strongest, "<u1"),
            "skinWeights": pack(np.take_along_axis(body.weights, strongest, 1), "<f4"),
            "joints": pack(body.rest_joints(shapes[:, :-1]), "<i2"),
            "shapeOf": pack(shape_of, "<u4"),
            "turns": pack(encoded(rotvecs, "quaternions-xyzw"), "<i2"),
            "places": pack(places[:, rows], "<f4"),
        },
    }


def write_page(path: Path, title: str, before: Scene, after: Scene, upright: NDArray, placed: bool) -> None:
    """`upright` (3, 3) turns the scenes to +y up. People who are not `placed` in one space stand in a row."""
    pack, scenes, rows = _Pack(), (before, after), np.flatnonzero(before.usable & after.usable)
    shots, places = after.by_frame(rows), np.stack([before.trans, after.trans]).astype(np.float64)
    for shot in () if placed else shots:
        places[:, shot] = np.outer(np.arange(len(shot)) - (len(shot) - 1) / 2, SPACING_M * upright[0])
    centre = np.median(places[1, rows], 0)
    findings = [_findings(scene, shots, len(after.bodies[0].template)) for scene in scenes]
    own = [(number, rows[after.cast[rows] == number]) for number in np.unique(after.cast[rows])]
    facts = {
        "title": title,
        "fps": after.fps,
        "upright": upright.ravel().tolist(),
        "floor": None if after.floor is None else after.floor - float(upright[1] @ centre),
        "colours": MANNEQUINS,
        "tracks": after.tracks.tolist(),
        "frames": [int(after.frames[shot[0]]) for shot in shots],
        "shots": [shot.tolist() for shot in shots],
        "collides": [[int(wrong[shot].any()) for shot in shots] for wrong, _ in findings],
        "buried": [pack(bits, "<u1") for _, bits in findings],
        "bodies": [_body(pack, scenes, number, some, places - centre) for number, some in own],
    }
    # Names travel inside the packed data, so no part of one can be taken for markup.
    text = json.dumps(facts).encode()
    packed = gzip.compress(len(text).to_bytes(4, "little") + text + b" " * (-len(text) % 4) + pack.data, 6, mtime=0)
    head, middle, tail = (ASSETS / "viewer.html").read_text("utf-8").split("<!-- part -->")
    scripts = "".join(
        f"<script>{(ASSETS / name).read_text('utf-8')}</script>" for name in ("three.min.js", "viewer.js")
    )
    with atomic_path(path) as scratch:
        scratch.write_text(head + base64.b64encode(packed).decode() + middle + scripts + tail, "utf-8")
