"""Reading and writing video a frame at a time."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
from numpy.typing import NDArray

from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.io.text import existing_file

log = logging.getLogger(__name__)
VIDEO_SUFFIXES = frozenset({".mp4", ".mov", ".m4v", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".mts", ".wmv", ".3gp"})
# Playlists are left out, since they make the decoder open other files and addresses.
_OPTIONS = {"format_whitelist": "mov,matroska,avi,mpeg,mpegts,asf", "protocol_whitelist": "file"}


class Frame(NamedTuple):
    time: float
    """Seconds from the first."""
    decoded: av.VideoFrame

    def image(self) -> NDArray[np.uint8]:
        """RGB (H, W, 3), turned as a player shows it."""
        return np.ascontiguousarray(
            np.rot90(self.decoded.to_ndarray(format="rgb24"), round(self.decoded.rotation / 90)), np.uint8
        )


class Video:
    """A video file; iterate it, any number of times, for RGB frames (H, W, 3) turned as a player shows them."""

    def __init__(self, path: Path) -> None:
        self.path = existing_file(path, 1 << 40)
        try:
            with self._open() as container:
                stream = container.streams.video[0]
                self.fps, self.count = float(stream.average_rate or stream.guessed_rate or 30), stream.frames or None
        except (av.FFmpegError, IndexError) as error:
            raise InputError(f"{path}: not a readable video ({error}); save it again as H.264 MP4") from error

    def _open(self) -> av.container.InputContainer:
        return av.open(f"file:{self.path}", options=_OPTIONS, metadata_errors="ignore")

    def frames(self) -> Iterator[Frame]:
        """Their times rise, and follow the file's own clock, so a variable rate is ordinary."""
        start, last = None, -1 / self.fps
        with self._open() as container:
            container.streams.video[0].thread_type = "AUTO"
            try:
                for packet in container.demux(video=0):
                    try:
                        frames = packet.decode()
                    except av.FFmpegError as error:
                        log.warning("%s: skipped a damaged frame (%s)", self.path, error)
                        continue
                    for frame in frames:
                        assert isinstance(frame, av.VideoFrame)
                        start = frame.time if start is None else start
                        stated = None if frame.time is None or start is None else frame.time - start
                        last = stated if stated is not None and stated > last else last + 1 / self.fps
                        yield Frame(last, frame)
            except av.FFmpegError as error:
                log.warning("%s: ends early (%s)", self.path, error)


@contextmanager
def video_writer(path: Path, fps: float) -> Iterator[Callable[[NDArray[np.uint8]], None]]:
    """Yield a function that appends an RGB frame to an H.264 MP4."""
    with atomic_path(path) as scratch, av.open(f"file:{scratch}", "w", format="mp4") as container:
        rate = Fraction(min(max(fps, 0.01), 1000)).limit_denominator(1001)
        stream = container.add_stream("h264", rate, options={"preset": "veryfast", "crf": "20"})
        stream.pix_fmt, stream.thread_type, started = "yuv420p", "AUTO", False

        def append(image: NDArray[np.uint8]) -> None:
            nonlocal started
            even = np.pad(image, ((0, image.shape[0] % 2), (0, image.shape[1] % 2), (0, 0)), "edge")
            if not started:
                stream.height, stream.width, started = even.shape[0], even.shape[1], True
            container.mux(stream.encode(av.VideoFrame.from_ndarray(even, "rgb24")))

        yield append
        container.mux(stream.encode())
