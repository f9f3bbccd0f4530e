"""The BVH format: a tree of joints, and a line of channels for each frame.

Lengths are in the file's own unit, which BVH does not state. Its angles are in degrees.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import to_matrices
from cloaf.errors import InputError
from cloaf.io.text import encoding_of, existing_file, strip_marks

MAX_BYTES = 2 << 30
MAX_JOINTS = 1000
MAX_CHANNELS_PER_JOINT = 9
ROTATION_TOLERANCE = 1e-7
"""A rotation counts as unchanged if no entry of its matrix moves by more than this."""
WHOLE_FPS_TOLERANCE = 4e-4
"""`Frame Time` is rounded, so a rate within this fraction of a whole number is taken for that number."""

# Every repeat is bounded, so that the search stays linear on a file of nothing but white space.
_MOTION_HEADER = re.compile(
    r"\bMOTION\s{1,99}Frames\s{0,9}:\s{0,99}(?P<count>\d{1,10})"
    r"\s{1,99}Frame\s{1,9}Time\s{0,9}:\s{0,99}(?P<seconds>\S{1,40})[ \t]*",
    re.IGNORECASE,
)
# A token is a joint's keyword with its name, which may hold spaces, or a brace, or any other word.
_TOKEN = re.compile(r"(?i:\b(?:ROOT|JOINT)\b)[^\r\n{]*|[{}]|[^\s{}]+")


class Channel(NamedTuple):
    """One column of the motion: an angle about an axis, or a position along it."""

    column: int
    axis: int


@dataclass
class Joint:
    """A joint of the HIERARCHY section, with its channels in the file's order."""

    name: str
    parent: int
    offset: list[float] = field(default_factory=lambda: [0.0, 0.0, 0.0])
    rotation_channels: list[Channel] = field(default_factory=list)
    position_channels: list[Channel] = field(default_factory=list)


class Bvh:
    """A BVH file with J joints, C channels and T frames. It keeps its text, so that it can be written back as it was.

    `values` (T, C) are the channels, `head` is the text before the first frame, and `lines` has the text of each frame.
    """

    def __init__(self, joints: list[Joint], values: NDArray, fps: float | None, head: str, lines: list[str]) -> None:
        self.joints = joints
        self.names = [joint.name for joint in joints]
        self.parents = np.array([joint.parent for joint in joints])
        self.offsets = np.array([joint.offset for joint in joints])
        self.values = values
        self.fps = fps
        self.head = head
        self.lines = lines

    def rotations(self) -> NDArray:
        """Return the local rotations (T, J, 3, 3). They are all NaN in a frame that has a value that is not finite."""
        rotations = np.tile(np.eye(3), (len(self.values), len(self.joints), 1, 1))
        values = np.nan_to_num(self.values, posinf=0, neginf=0)
        for index, joint in enumerate(self.joints):
            for column, axis in joint.rotation_channels:
                rotvecs = np.outer(np.radians(values[:, column]), np.eye(3)[axis])
                rotations[:, index] = rotations[:, index] @ to_matrices(rotvecs)
        rotations[~np.isfinite(self.values).all(axis=1)] = np.nan
        return rotations

    def translations(self) -> NDArray:
        """Return each joint's position (T, J, 3) in its parent's frame. A position channel replaces the offset."""
        translations = np.tile(self.offsets, (len(self.values), 1, 1))
        for index, joint in enumerate(self.joints):
            for column, axis in joint.position_channels:
                translations[:, index, axis] = self.values[:, column]
        return translations

    def rewrite(self, frames: NDArray, rotations: NDArray, root: int, shifts: NDArray) -> None:
        """Give F frames new local rotations (F, J, 3, 3), and move their joint `root` by `shifts` (F, 3)."""
        values = self.values[frames]
        has_changed = np.abs(rotations - self.rotations()[frames]).max(axis=(2, 3)) > ROTATION_TOLERANCE
        for index, joint in enumerate(self.joints):
            columns = np.array([channel.column for channel in joint.rotation_channels])
            order = "".join("XYZ"[channel.axis] for channel in joint.rotation_channels)
            rows = np.flatnonzero(has_changed[:, index])
            # Only a joint with one channel for each axis is given a new rotation.
            if sorted(order) == ["X", "Y", "Z"] and rows.size:
                angles = euler_angles(rotations[rows, index], order)
                values[np.ix_(rows, columns)] = euler_near(angles, values[np.ix_(rows, columns)])
        for column, axis in self.joints[root].position_channels:
            values[:, column] += shifts[:, axis]

        for frame, row in zip(frames, values, strict=True):
            self.lines[frame] = _replace_numbers(self.lines[frame], self.values[frame], row)
        self.values[frames] = values

    def text(self) -> str:
        """Return the file's text, with the frames that `rewrite` has changed."""
        return self.head + "".join(self.lines)


def _replace_numbers(line: str, old: NDArray, new: NDArray) -> str:
    """Return a frame's line with only the numbers that change written anew. Spaces and decimal commas stay."""
    numbers = line.strip()
    decimal_mark = "," if "," in numbers else "."
    pieces = re.split(r"(\s+)", numbers)  # Numbers alternate with the spaces between them.
    for column in np.flatnonzero(new != old).tolist():
        pieces[2 * column] = f"{new[column]:.6f}".replace(".", decimal_mark)
    return line.replace(numbers, "".join(pieces))


def euler_angles(rotations: NDArray, order: str) -> NDArray:
    """Return the intrinsic Euler angles (..., 3) in degrees of matrices (..., 3, 3), for an order such as "ZXY"."""
    from scipy.spatial.transform import Rotation

    with warnings.catch_warnings(action="ignore"):  # At gimbal lock the angles are not unique, but still right.
        angles = Rotation.from_matrix(rotations.reshape(-1, 3, 3)).as_euler(order, degrees=True)
    return angles.reshape(rotations.shape[:-1])


def euler_near(angles: NDArray, near: NDArray) -> NDArray:
    """Return, of all the Euler angles (..., 3) in degrees that give the same rotations, those nearest to `near`."""
    # (a, b, c) and (a + 180, 180 - b, c + 180) are one rotation, and so is either with whole turns added.
    candidates = np.stack([angles, angles * [1, -1, 1] + 180])
    candidates -= 360 * np.round((candidates - near) / 360)
    distances = np.abs(candidates - near).sum(axis=-1, keepdims=True)
    return np.where(distances[1] < distances[0], candidates[1], candidates[0])


def read_bvh(path: Path) -> Bvh:
    """Return a BVH file that has one skeleton."""
    data = existing_file(path, MAX_BYTES).read_bytes()
    try:
        text = data.decode(encoding_of(data[:4]))
    except UnicodeDecodeError:  # Only names can be in a code page, and those that matter are ASCII.
        text = data.decode("latin1")
    try:
        return _parse(strip_marks(text))
    except (ValueError, StopIteration) as error:
        cause = str(error)[:150] or "its skeleton is cut off"
        raise InputError(f"{path}: is not valid BVH: {cause}; export it again") from error


def _parse(text: str) -> Bvh:
    """Return the file that a text holds. Raises ValueError, or StopIteration if its words run out."""
    header = _MOTION_HEADER.search(text)
    if header is None:
        raise ValueError("it has no MOTION section with `Frames:` and `Frame Time:`")
    joints, num_channels = _parse_hierarchy(text[: header.start()])

    motion = text[header.end() :]
    first_frame_at = len(motion) - len(motion.lstrip())
    lines = [line for line in motion[first_frame_at:].splitlines(keepends=True) if line.strip()]
    num_frames = int(header["count"])
    if len(lines) != num_frames or not num_frames:
        raise ValueError(f"it says that it has {num_frames} frames, and has {len(lines)} lines of them")
    # A number and its space take two characters or more, so the text's length bounds the array before it is made.
    if 2 * num_frames * num_channels > len(motion) + 2:
        raise ValueError(f"its frames have fewer numbers than its {num_channels} channels")
    values = np.empty((num_frames, num_channels))
    for frame, line in enumerate(lines):
        numbers = line.replace(",", ".").split()
        if len(numbers) != num_channels:
            raise ValueError(f"frame {frame} has {len(numbers)} numbers for {num_channels} channels")
        try:
            values[frame] = numbers
        except ValueError as error:
            raise ValueError(f"in frame {frame}, {error}") from error

    fps = _frame_rate(_parse_number(header["seconds"]))
    return Bvh(joints, values, fps, text[: header.end() + first_frame_at], lines)


def _parse_hierarchy(text: str) -> tuple[list[Joint], int]:
    """Return the joints of the HIERARCHY section, parents first, and the number of columns in a frame."""
    joints: list[Joint] = []
    num_channels = 0
    blocks: list[int | None] = []  # The joint of each open brace. An End Site's is None.
    next_block: int | None = None
    tokens = (match[0] for match in _TOKEN.finditer(text))
    for token in tokens:
        keyword = token.split()[0].upper()
        current = blocks[-1] if blocks else None
        if keyword in ("ROOT", "JOINT"):
            is_in_place = (keyword == "JOINT" and bool(blocks)) if joints else keyword == "ROOT"
            if not is_in_place or len(joints) >= MAX_JOINTS:
                raise ValueError(f"it has more than one skeleton, or more than {MAX_JOINTS} joints")
            next_block = len(joints)
            joints.append(Joint(name=token[len(keyword) :].strip(), parent=-1 if current is None else current))
        elif token == "{":
            blocks.append(next_block)
            next_block = None
        elif token == "}" and blocks:
            blocks.pop()
        elif keyword == "OFFSET" and current is not None:
            joints[current].offset = [_parse_number(next(tokens)) for _ in range(3)]
        elif keyword == "CHANNELS" and current is not None:
            num_channels += _parse_channels(tokens, joints[current], first_column=num_channels)
    if blocks or not num_channels or not np.isfinite([joint.offset for joint in joints]).all():
        raise ValueError("its skeleton has unclosed braces, no channels, or an offset that is no number")
    return joints, num_channels


def _parse_channels(tokens: Iterator[str], joint: Joint, first_column: int) -> int:
    """Give a joint the channels that follow the word CHANNELS, and return their number. Scales are passed over."""
    count = min(int(next(tokens)), MAX_CHANNELS_PER_JOINT)
    names = [next(tokens).lower() for _ in range(count)]
    for column, name in enumerate(names, start=first_column):
        if not re.fullmatch("[xyz](rotation|position|scale)", name):
            raise ValueError(f"the channel {name!r} is unknown")
        channel = Channel(column, axis="xyz".index(name[0]))
        if name.endswith("rotation"):
            joint.rotation_channels.append(channel)
        elif name.endswith("position"):
            joint.position_channels.append(channel)
    return len(names)


def _parse_number(word: str) -> float:
    return float(word.replace(",", "."))


def _frame_rate(frame_seconds: float) -> float | None:
    """Return the frames per second for a `Frame Time`, or None if that is not a positive number."""
    if not 0 < frame_seconds < np.inf:
        return None
    rate = 1 / frame_seconds
    is_whole = abs(rate - round(rate)) < WHOLE_FPS_TOLERANCE * rate
    return float(round(rate)) if is_whole else round(rate, 2)
