"""Writing a motion as BVH, in metres with +y up."""

from pathlib import Path

import numpy as np

from cloaf.errors import InputError
from cloaf.export.animation import Animation
from cloaf.io.arrays import MAX_FRAMES
from cloaf.io.atomic import atomic_path
from cloaf.io.bvh import euler_angles, euler_near


def write_bvh(path: Path, animation: Animation) -> None:
    """BVH has no gaps, so a missing frame holds the pose before it. If the shape varies, every joint is positioned."""
    body, offsets, frames = animation.body, animation.offsets, animation.frames
    if frames[-1] - frames[0] > MAX_FRAMES:
        raise InputError(f"{path}: the frame numbers span over {MAX_FRAMES:,} frames; renumber them, or export GLB")
    varies = np.ptp(offsets[:, 1:], axis=0).max() > 1e-7
    angles = euler_angles(animation.rotations.as_matrix(), "ZXY").reshape(len(frames), -1, 3)
    for frame in range(1, len(angles)):  # so that no channel jumps by a turn
        angles[frame] = euler_near(angles[frame], angles[frame - 1])
    lines, columns = ["HIERARCHY"], []

    def describe(joint: int, depth: int) -> None:
        indent, positioned = "  " * depth, varies or joint == 0
        offset = offsets[:, joint].mean(0) * (joint > 0)
        channels = "6 Xposition Yposition Zposition" if positioned else "3"
        lines.extend([f"{indent}{'JOINT' if joint else 'ROOT'} {body.joint_names[joint]}", f"{indent}{{"])
        lines.append(f"{indent}  OFFSET {' '.join(f'{x:.6f}' for x in offset)}")
        lines.append(f"{indent}  CHANNELS {channels} Zrotation Xrotation Yrotation")
        columns.extend([offsets[:, joint], angles[:, joint]] if positioned else [angles[:, joint]])
        for child in (children := np.flatnonzero(body.parents == joint)):
            describe(int(child), depth + 1)
        if not len(children):
            tip = " ".join(f"{x:.6f}" for x in offset / 2)
            lines.extend([f"{indent}  End Site", f"{indent}  {{", f"{indent}    OFFSET {tip}", f"{indent}  }}"])
        lines.append(f"{indent}}}")

    describe(0, 0)
    held = np.searchsorted(frames, np.arange(frames[0], frames[-1] + 1), "right") - 1
    lines.extend(["MOTION", f"Frames: {len(held)}", f"Frame Time: {1 / animation.fps:.8f}"])
    with atomic_path(path) as scratch:
        np.savetxt(scratch, np.hstack(columns)[held], "%.6f", header="\n".join(lines), comments="")
