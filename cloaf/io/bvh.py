"""The BVH format: a tree of joints, and a line of channels for each frame."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import to_matrices
from cloaf.errors import InputError
from cloaf.io.text import encoding_of, existing_file

MAX_BYTES = 2 << 30
MAX_JOINTS = 1000


@dataclass
class Bvh:
    names: list[str]
    parents: NDArray  # (J,)
    offsets: NDArray  # (J, 3)
    channels: list[list[tuple[int, bool, int]]]  # for each joint: the column, whether it is a rotation, and the axis
    values: NDArray  # (T, C)
    fps: float | None
    head: str
    lines: list[str]  # one for each frame

    def rotations(self) -> NDArray:
        """(T, J, 3, 3) relative to the parents. NaN in a frame that holds any."""
        result = np.tile(np.eye(3), (len(self.values), len(self.names), 1, 1))
        values = np.nan_to_num(self.values, posinf=0, neginf=0)
        for joint, channels in enumerate(self.channels):
            for column, _, axis in (channel for channel in channels if channel[1]):
                result[:, joint] = result[:, joint] @ to_matrices(
                    np.outer(np.radians(values[:, column]), np.eye(3)[axis])
                )
        result[~np.isfinite(self.values).all(1)] = np.nan
        return result

    def places(self) -> NDArray:
        """(T, J, 3) relative to the parents. A position channel takes the place of the offset."""
        result = np.tile(self.offsets, (len(self.values), 1, 1))
        for joint, channels in enumerate(self.channels):
            for column, _, axis in (channel for channel in channels if not channel[1]):
                result[:, joint, axis] = self.values[:, column]
        return result

    def rewrite(self, frames: NDArray, rotations: NDArray, root: int, shifts: NDArray) -> None:
        """Give some frames new rotations (F, J, 3, 3), and shift their root (F, 3).

        Only the numbers that change are written.
        """
        turned, values = np.abs(rotations - self.rotations()[frames]).max((2, 3)) > 1e-7, self.values[frames]
        for joint, channels in enumerate(self.channels):
            columns = [column for column, rotation, _ in channels if rotation]
            order = "".join("XYZ"[axis] for _, rotation, axis in channels if rotation)
            if len(set(order)) == 3 == len(order) and (rows := np.flatnonzero(turned[:, joint])).size:
                values[rows[:, None], columns] = euler_near(
                    euler_angles(rotations[rows, joint], order), values[rows][:, columns]
                )
        for column, _, axis in (channel for channel in self.channels[root] if not channel[1]):
            values[:, column] += shifts[:, axis]
        for frame, row in zip(frames, values, strict=True):
            pieces = re.split(r"(\s+)", line := self.lines[frame].strip())
            changed = np.flatnonzero(row != self.values[frame])
            for column in changed.tolist():
                pieces[2 * column] = f"{row[column]:.6f}".replace(".", "," if "," in line else ".")
            self.lines[frame] = self.lines[frame].replace(line, "".join(pieces))
        self.values[frames] = values

    def text(self) -> str:
        return self.head + "".join(self.lines)


def euler_angles(rotations: NDArray, order: str) -> NDArray:
    from scipy.spatial.transform import Rotation

    with warnings.catch_warnings(action="ignore"):  # at gimbal lock the angles are not unique, but still right
        return (
            Rotation.from_matrix(rotations.reshape(-1, 3, 3))
            .as_euler(order, degrees=True)
            .reshape(rotations.shape[:-1])
        )


def euler_near(angles: NDArray, near: NDArray) -> NDArray:
    """Of all the Euler angles (..., 3) in degrees that give the same rotations, those nearest to some others."""
    both = np.stack([angles, angles * [1, -1, 1] + 180])
    both -= 360 * np.round((both - near) / 360)
    return np.where(np.diff(np.abs(both - near).sum(-1, keepdims=True), axis=0)[0] < 0, both[1], both[0])


def read_bvh(path: Path) -> Bvh:
    data = existing_file(path, MAX_BYTES).read_bytes()
    try:
        text = data.decode(encoding_of(data[:4]))
    except UnicodeDecodeError:  # only names can be in a code page, and those that matter are ASCII
        text = data.decode("latin1")
    try:
        return _parse(text.lstrip("\ufeff").rstrip("\x1a"))
    except (ValueError, StopIteration) as error:
        raise InputError(
            f"{path}: is not valid BVH: {str(error)[:150] or 'its skeleton is cut off'}; export it again"
        ) from error


def _number(word: str) -> float:
    return float(word.replace(",", "."))


def _parse(text: str) -> Bvh:
    found = re.search(
        r"\bMOTION\s{1,99}Frames\s{0,9}:\s{0,99}(\d{1,10})\s{1,99}Frame\s{1,9}Time\s{0,9}:\s{0,99}(\S{1,40})[ \t]*",
        text,
        re.I,
    )
    if found is None:
        raise ValueError("it has no MOTION section with `Frames:` and `Frame Time:`")
    names, channels, stack = list[str](), list[list[tuple[int, bool, int]]](), list[int | None]()
    parents, offsets, width = [], [], 0
    words = (
        match[0] for match in re.finditer(r"(?i:\b(?:ROOT|JOINT)\b)[^\r\n{]*|[{}]|[^\s{}]+", text[: found.start()])
    )
    opening: int | None = None
    for word in words:
        kind = word.split()[0].upper()
        if kind in ("ROOT", "JOINT"):
            if (kind == "ROOT") != (not names) or (names and not stack) or len(names) >= MAX_JOINTS:
                raise ValueError(f"it has more than one skeleton, or more than {MAX_JOINTS} joints")
            opening = len(names)
            names.append(word[len(kind) :].strip())
            parents.append(stack[-1] if stack and stack[-1] is not None else -1)
            offsets.append([0.0] * 3)
            channels.append([])
        elif word == "{":
            stack.append(opening)
            opening = None
        elif word == "}" and stack:
            stack.pop()
        elif kind == "OFFSET" and stack and stack[-1] is not None:
            offsets[stack[-1]] = [_number(next(words)) for _ in range(3)]
        elif kind == "CHANNELS" and stack and stack[-1] is not None:
            for name in [next(words).lower() for _ in range(min(int(next(words)), 9))]:
                if not re.fullmatch("[xyz](rotation|position|scale)", name):
                    raise ValueError(f"the channel {name!r} is unknown")
                channels[stack[-1]] += (
                    [] if name.endswith("scale") else [(width, name.endswith("rotation"), "xyz".index(name[0]))]
                )
                width += 1
    if stack or not width or not np.isfinite(offsets).all():
        raise ValueError("its skeleton has unclosed braces, no channels, or an offset that is no number")
    body = text[found.end() :]
    start = len(body) - len(body.lstrip())
    lines, count = [line for line in body[start:].splitlines(keepends=True) if line.strip()], int(found[1])
    if len(lines) != count or not count:
        raise ValueError(f"it says that it has {count} frames, and has {len(lines)} lines of them")
    if 2 * count * width > len(body) + 2:
        raise ValueError(f"its frames have fewer numbers than its {width} channels")
    values = np.empty((count, width))
    for frame, line in enumerate(lines):
        if len(numbers := line.replace(",", ".").split()) != width:
            raise ValueError(f"frame {frame} has {len(numbers)} numbers for {width} channels")
        values[frame] = numbers
    seconds = _number(found[2])
    rate = 1 / seconds if 0 < seconds < np.inf else None
    fps = rate and (round(rate) if abs(rate - round(rate)) < 4e-4 * rate else round(rate, 2))  # `Frame Time` is rounded
    return Bvh(
        names,
        np.array(parents),
        np.array(offsets),
        channels,
        values,
        fps and float(fps),
        text[: found.end() + start],
        lines,
    )
