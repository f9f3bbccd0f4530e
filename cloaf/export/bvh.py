"""Writing one person's motion as BVH, in metres with +y up."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cloaf.errors import InputError
from cloaf.export.animation import CONSTANT_OFFSET_M, Animation
from cloaf.io.arrays import MAX_FRAMES
from cloaf.io.atomic import atomic_path
from cloaf.io.bvh import euler_angles, euler_near

POSITION_CHANNELS = ["Xposition", "Yposition", "Zposition"]
ROTATION_CHANNELS = ["Zrotation", "Xrotation", "Yrotation"]


def write_bvh(path: Path, animation: Animation) -> None:
    """Write an animation as BVH. That has no gaps, so a missing frame holds the pose before it."""
    frames = animation.frames
    if frames[-1] - frames[0] > MAX_FRAMES:
        raise InputError(f"{path}: the frame numbers span over {MAX_FRAMES:,} frames; renumber them, or export GLB")
    # A joint's OFFSET is constant, so if the shape varies, every joint needs position channels.
    shape_varies = bool(np.ptp(animation.offsets[:, 1:], axis=0).max() > CONSTANT_OFFSET_M)
    hierarchy, channels = _describe_joint(animation, _continuous_euler_angles(animation), 0, shape_varies)

    every_frame = np.arange(frames[0], frames[-1] + 1)
    latest_rows = np.searchsorted(frames, every_frame, side="right") - 1
    header = ["HIERARCHY", *hierarchy, "MOTION", f"Frames: {len(every_frame)}", f"Frame Time: {1 / animation.fps:.8f}"]
    with atomic_path(path) as scratch:
        np.savetxt(scratch, np.hstack(channels)[latest_rows], fmt="%.6f", header="\n".join(header), comments="")


def _continuous_euler_angles(animation: Animation) -> NDArray:
    """Return Euler angles (T, J, 3) in degrees that never jump by a turn, which a player would interpolate through."""
    angles = euler_angles(animation.rotations.as_matrix(), "ZXY").reshape(len(animation.frames), -1, 3)
    for frame in range(1, len(angles)):
        angles[frame] = euler_near(angles[frame], angles[frame - 1])
    return angles


def _describe_joint(
    animation: Animation, angles: NDArray, joint: int, shape_varies: bool
) -> tuple[list[str], list[NDArray]]:
    """Return the hierarchy's lines for a joint and all below it, and their channels' values, each (T, 3), in order."""
    is_root = joint == 0
    # The root's position channels hold its whole position.
    offset = np.zeros(3) if is_root else animation.offsets[:, joint].mean(axis=0)
    channel_names = ROTATION_CHANNELS
    channels = [angles[:, joint]]
    if is_root or shape_varies:
        channel_names = POSITION_CHANNELS + ROTATION_CHANNELS
        channels = [animation.offsets[:, joint], angles[:, joint]]
    lines = [_offset_line(offset), f"CHANNELS {len(channel_names)} {' '.join(channel_names)}"]

    children = np.flatnonzero(animation.body.parents == joint).tolist()
    for child in children:
        child_lines, child_channels = _describe_joint(animation, angles, child, shape_varies)
        lines += child_lines
        channels += child_channels
    if not children:
        # BVH wants a tip for the last bone. It continues the bone before it, by half of that one's length.
        lines += _section("End Site", [_offset_line(offset / 2)])
    title = f"{'ROOT' if is_root else 'JOINT'} {animation.body.joint_names[joint]}"
    return _section(title, lines), channels


def _section(title: str, lines: list[str]) -> list[str]:
    return [title, "{", *(f"  {line}" for line in lines), "}"]


def _offset_line(offset: NDArray) -> str:
    return "OFFSET " + " ".join(f"{coordinate:.6f}" for coordinate in offset)
