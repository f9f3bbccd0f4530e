"""The pictures of `cloaf infer`: a photo or a video, with the bodies that were found drawn over it."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cloaf.body.model import Body
from cloaf.body.poses import take_rows
from cloaf.collision.rows import MultiBodyRows
from cloaf.collision.scenes import place_rows
from cloaf.inference.inferred import Inferred
from cloaf.io.video import Frame, Video, video_writer
from cloaf.progress import progress_bar
from cloaf.render.overlay import overlay
from cloaf.threads import thread_count, threaded_map

MAX_DRAWING_THREADS = 4
"""Each thread keeps several decoded images in memory."""


def drawing_threads() -> int:
    """Return how many threads should draw overlays."""
    return min(thread_count(), MAX_DRAWING_THREADS)


def draw_overlay(image: NDArray[np.uint8], body: Body, inferred: Inferred, is_video: bool = False) -> NDArray[np.uint8]:
    """Return an image (H, W, 3) with its people's meshes drawn over it, and beside it their side views."""
    people = MultiBodyRows(
        bodies=[body],
        body_index=np.zeros(len(inferred), int),
        poses=inferred.poses.numpy(),
        betas=inferred.betas.numpy(),
    )
    scene = place_rows(people, inferred.trans, together=False, floor=None, up=None, fps=None, threads=1)
    rows = np.flatnonzero(scene.usable)
    meshes = np.array([vertices for _, vertices, _ in scene.meshes(rows)]).reshape(len(rows), *body.template.shape)
    intrinsics = inferred.intrinsics.numpy()[rows]
    return overlay(image, meshes, body.faces, intrinsics, inferred.track_ids[rows], is_video)


def write_overlay_video(path: Path, video: Video, inferred: Inferred, body: Body) -> None:
    """Write the video again, with each frame's meshes drawn over it, and each frame at its own time."""
    rows_by_frame = np.argsort(inferred.frame_ids, kind="stable")
    sorted_frame_ids = inferred.frame_ids[rows_by_frame]

    def draw(numbered_frame: tuple[int, Frame]) -> tuple[NDArray[np.uint8], float]:
        """Return a frame's overlay and its time in seconds."""
        frame_id, frame = numbered_frame
        start, stop = np.searchsorted(sorted_frame_ids, [frame_id, frame_id + 1])
        in_frame = take_rows(inferred, rows_by_frame[start:stop])
        return draw_overlay(frame.image(), body, in_frame, is_video=True), frame.time

    with video_writer(path, video.fps) as append_frame, progress_bar(video.count, "draw") as bar:
        for picture, time in threaded_map(draw, enumerate(video.frames()), drawing_threads()):
            append_frame(picture, time)
            bar.update()
