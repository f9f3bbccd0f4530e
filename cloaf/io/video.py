"""Reading and writing video a frame at a time."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

import cv2
import lazy_loader
import numpy as np
from numpy.typing import NDArray

from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.io.text import existing_file

if TYPE_CHECKING:
    import av
else:
    av = lazy_loader.load("av")  # Work on photos never needs FFmpeg.

log = logging.getLogger(__name__)
VIDEO_SUFFIXES = frozenset({".mp4", ".mov", ".m4v", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".mts", ".wmv", ".3gp"})
MAX_BYTES = 1 << 40
DEFAULT_FPS = 30
MIN_WRITTEN_FPS = 0.01
MAX_WRITTEN_FPS = 1000
MAX_PIXEL_ASPECT = 8
"""No camera's pixels are more oblong than this, so a file that says so is damaged."""
SAME_SHAPE_TOLERANCE = 0.02
TIME_BASE = Fraction(1, 90_000)
"""MPEG's clock, in seconds. Every usual frame rate has a whole number of its ticks, or very nearly."""
# Playlists are left out, since they make the decoder open other files and addresses.
_READ_OPTIONS = {"format_whitelist": "mov,matroska,avi,mpeg,mpegts,asf", "protocol_whitelist": "file"}


def is_video(path: Path) -> bool:
    """Return whether a path names a video, going by its suffix."""
    return path.suffix.lower() in VIDEO_SUFFIXES and not path.is_dir()


class Display(NamedTuple):
    """How a player shows a video's stored pixels: resized, then transposed, and then flipped."""

    size: tuple[int, int]
    """The width and height at which the first frame's pixels are square."""
    pixel_aspect: float
    """A stored pixel's width over its height."""
    transpose: bool
    flip_x: bool
    flip_y: bool

    @staticmethod
    def of(first: av.VideoFrame, pixel_aspect: float) -> Display:
        """Return the display that a video's first frame asks for."""
        size = (max(1, round(first.width * pixel_aspect)), first.height)
        # A stored point (x, y) is shown at (a x + c y, b x + d y). Players keep to quarter turns and mirrors.
        (a, b), (c, d) = _display_matrix(first).tolist()
        if abs(b) + abs(c) > abs(a) + abs(d):
            return Display(size, pixel_aspect, transpose=True, flip_x=c < 0, flip_y=b < 0)
        return Display(size, pixel_aspect, transpose=False, flip_x=a < 0, flip_y=d < 0)

    def size_of(self, frame: av.VideoFrame) -> tuple[int, int]:
        """Return a frame's width and height in square pixels, before it is transposed."""
        width = max(1, round(frame.width * self.pixel_aspect))
        # A recorded call changes its resolution with the bandwidth, and a player's window does not follow.
        relative_aspect = (width / frame.height) / (self.size[0] / self.size[1])
        return self.size if abs(relative_aspect - 1) < SAME_SHAPE_TOLERANCE else (width, frame.height)


def _display_matrix(frame: av.VideoFrame) -> NDArray:
    """Return the linear part (2, 2) of a frame's display matrix, up to its scale."""
    from av.sidedata.sidedata import SideDataContainer

    # `frame.side_data` would make a reference cycle. PyAV refuses all side data if some is of a kind that it lacks.
    with suppress(KeyError, ValueError):
        side_data = SideDataContainer(frame)  # type: ignore[call-arg]
        entries = np.frombuffer(bytes(side_data["DISPLAYMATRIX"]), np.int32)
        return entries.reshape(3, 3)[:2, :2]
    angle = np.radians(frame.rotation)
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


class Frame(NamedTuple):
    """A frame of a video, which is converted to RGB only on request."""

    time: float
    """Seconds since the first frame."""
    decoded: av.VideoFrame
    display: Display

    @property
    def stored_size(self) -> tuple[int, int]:
        """The width and height of the stored pixels when they stand upright."""
        width = self.decoded.width
        height = self.decoded.height
        return (height, width) if self.display.transpose else (width, height)

    @property
    def stretch(self) -> tuple[float, float]:
        """The factors by which `image` is wider and higher than `stored_size`."""
        width, height = self.display.size_of(self.decoded)
        across = width / self.decoded.width
        down = height / self.decoded.height
        return (down, across) if self.display.transpose else (across, down)

    def image(self) -> NDArray[np.uint8]:
        """Return the frame as RGB (H, W, 3), with square pixels, and turned and mirrored as a player shows it."""
        width, height = self.display.size_of(self.decoded)
        image = self.decoded.to_ndarray(format="rgb24", width=width, height=height)
        if self.display.transpose:
            image = image.swapaxes(0, 1)
        if self.display.flip_x:
            image = image[:, ::-1]
        if self.display.flip_y:
            image = image[::-1]
        return np.ascontiguousarray(image, np.uint8)

    def thumbnail(self, side: int) -> NDArray[np.uint8]:
        """Return the stored pixels squeezed into a grey square (side, side), which is quicker than `image`."""
        grey = self.decoded.to_ndarray(format="gray", width=side, height=side, interpolation="AREA")
        return np.array(grey, np.uint8)


class Video:
    """A video file, with its mean frame rate `fps`, and its number of frames `count` if it states one."""

    def __init__(self, path: Path) -> None:
        self.path = existing_file(path, MAX_BYTES)
        try:
            with self._open() as container:
                stream = container.streams.video[0]
                rate = stream.average_rate or stream.guessed_rate
                self._pixel_aspect = float(stream.sample_aspect_ratio or 1)
                self.count = stream.frames or None
        except MemoryError:  # FFmpeg's is an FFmpegError too, and says nothing about the file.
            raise
        except (av.FFmpegError, IndexError) as error:
            raise InputError(f"{path}: not a readable video ({error}); save it again as H.264 MP4") from error
        if not 1 / MAX_PIXEL_ASPECT <= self._pixel_aspect <= MAX_PIXEL_ASPECT:
            raise InputError(
                f"{path}: says that its pixels are {self._pixel_aspect:g} times as wide as high; "
                "save it again with square pixels"
            )
        if not rate:
            log.warning("%s: states no frame rate, so it is taken as %d frames a second", path, DEFAULT_FPS)
        self.fps = float(rate or DEFAULT_FPS)

    def frames(self) -> Iterator[Frame]:
        """Yield the frames from the start. Their times follow the file's own clock, so a variable rate is ordinary."""
        start = None
        display = None
        time = -1 / self.fps
        for frame in self._decode():
            display = display or Display.of(frame, self._pixel_aspect)
            if start is None:
                start = frame.time
            # Times always rise: a frame with no time, or with one that runs backwards, comes one mean step later.
            if start is not None and frame.time is not None and frame.time - start > time:
                time = frame.time - start
            else:
                time += 1 / self.fps
            yield Frame(time, frame, display)

    def _decode(self) -> Iterator[av.VideoFrame]:
        """Yield every frame that can be decoded, and warn of the damage in between."""
        with self._open() as container:
            container.streams.video[0].thread_type = "AUTO"
            try:
                for packet in container.demux(video=0):
                    try:
                        frames = packet.decode()
                    except MemoryError:
                        raise
                    except av.FFmpegError as error:
                        log.warning("%s: skipped a damaged frame (%s)", self.path, error)
                        continue
                    for frame in frames:
                        assert isinstance(frame, av.VideoFrame)
                        yield frame
            except MemoryError as error:
                raise InputError(f"{self.path}: ran out of memory on a frame; allow more, or scale it down") from error
            except av.FFmpegError as error:
                log.warning("%s: ends early (%s)", self.path, error)

    def _open(self) -> av.container.InputContainer:
        # Without the prefix, FFmpeg would take a name with a colon for an address.
        return av.open(f"file:{self.path}", options=_READ_OPTIONS, metadata_errors="ignore")


class AppendFrame(Protocol):
    """Appends an RGB frame (H, W, 3) to a video. Either every frame has a time in seconds, or none has."""

    def __call__(self, image: NDArray[np.uint8], time: float | None = None) -> None: ...


@contextmanager
def video_writer(path: Path, fps: float) -> Iterator[AppendFrame]:
    """Yield a function that appends frames to an H.264 MP4, at `fps` or at their own times. The first sets the size."""
    # A denominator of 1001 gives NTSC's rates, such as 29.97, exactly.
    rate = Fraction(min(max(fps, MIN_WRITTEN_FPS), MAX_WRITTEN_FPS)).limit_denominator(1001)
    with atomic_path(path) as scratch, av.open(f"file:{scratch}", "w", format="mp4") as container:
        stream = container.add_stream("h264", rate, options={"preset": "superfast", "crf": "22"})
        stream.pix_fmt = "yuv420p"
        stream.thread_type = "AUTO"
        has_size = False
        last_tick = -1

        def append(image: NDArray[np.uint8], time: float | None = None) -> None:
            """Encode a frame, padded to the even width and height that yuv420p needs."""
            nonlocal has_size, last_tick
            height, width = image.shape[:2]
            padded = cv2.copyMakeBorder(image, 0, height % 2, 0, width % 2, cv2.BORDER_REPLICATE)
            planes = cv2.cvtColor(padded, cv2.COLOR_RGB2YUV_I420)  # FFmpeg's conversion takes five times as long.
            frame = av.VideoFrame.from_ndarray(np.asarray(planes, np.uint8), "yuv420p")
            if not has_size:
                stream.height, stream.width = padded.shape[:2]
                if time is not None:
                    stream.codec_context.time_base = TIME_BASE
                has_size = True
            if time is not None:
                last_tick = max(round(time / TIME_BASE), last_tick + 1)  # Two frames cannot share a tick.
                frame.pts = last_tick
                frame.time_base = TIME_BASE
            container.mux(stream.encode(frame))

        yield append
        container.mux(stream.encode())  # This flushes the frames that the encoder still holds.
