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
MAX_BYTES = 1 << 40
DEFAULT_FPS = 30
MIN_WRITTEN_FPS = 0.01
MAX_WRITTEN_FPS = 1000
# Playlists are left out, since they make the decoder open other files and addresses.
_READ_OPTIONS = {"format_whitelist": "mov,matroska,avi,mpeg,mpegts,asf", "protocol_whitelist": "file"}


class Frame(NamedTuple):
    """A frame of a video, which is converted to RGB only on request."""

    time: float
    """Seconds since the first frame."""
    decoded: av.VideoFrame

    def image(self) -> NDArray[np.uint8]:
        """Return the frame as RGB (H, W, 3), turned as a player shows it."""
        quarter_turns = round(self.decoded.rotation / 90)
        upright = np.rot90(self.decoded.to_ndarray(format="rgb24"), quarter_turns)
        return np.ascontiguousarray(upright, np.uint8)


class Video:
    """A video file, with its mean frame rate `fps`, and its number of frames `count` if it states one."""

    def __init__(self, path: Path) -> None:
        self.path = existing_file(path, MAX_BYTES)
        try:
            with self._open() as container:
                stream = container.streams.video[0]
                self.fps = float(stream.average_rate or stream.guessed_rate or DEFAULT_FPS)
                self.count = stream.frames or None
        except (av.FFmpegError, IndexError) as error:
            raise InputError(f"{path}: not a readable video ({error}); save it again as H.264 MP4") from error

    def frames(self) -> Iterator[Frame]:
        """Yield the frames from the start. Their times follow the file's own clock, so a variable rate is ordinary."""
        start = None
        time = -1 / self.fps
        for frame in self._decode():
            if start is None:
                start = frame.time
            # Times always rise: a frame with no time, or with one that runs backwards, comes one mean step later.
            if start is not None and frame.time is not None and frame.time - start > time:
                time = frame.time - start
            else:
                time += 1 / self.fps
            yield Frame(time, frame)

    def _decode(self) -> Iterator[av.VideoFrame]:
        """Yield every frame that can be decoded, and warn of the damage in between."""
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
                        yield frame
            except av.FFmpegError as error:
                log.warning("%s: ends early (%s)", self.path, error)

    def _open(self) -> av.container.InputContainer:
        # Without the prefix, FFmpeg would take a name with a colon for an address.
        return av.open(f"file:{self.path}", options=_READ_OPTIONS, metadata_errors="ignore")


@contextmanager
def video_writer(path: Path, fps: float) -> Iterator[Callable[[NDArray[np.uint8]], None]]:
    """Yield a function that appends an RGB frame (H, W, 3) to an H.264 MP4. The first frame sets the size."""
    # A denominator of 1001 gives NTSC's rates, such as 29.97, exactly.
    rate = Fraction(min(max(fps, MIN_WRITTEN_FPS), MAX_WRITTEN_FPS)).limit_denominator(1001)
    with atomic_path(path) as scratch, av.open(f"file:{scratch}", "w", format="mp4") as container:
        stream = container.add_stream("h264", rate, options={"preset": "veryfast", "crf": "20"})
        stream.pix_fmt = "yuv420p"
        stream.thread_type = "AUTO"
        has_size = False

        def append(image: NDArray[np.uint8]) -> None:
            """Encode a frame, padded to the even width and height that yuv420p needs."""
            nonlocal has_size
            height, width = image.shape[:2]
            padded = np.pad(image, ((0, height % 2), (0, width % 2), (0, 0)), "edge")
            if not has_size:
                stream.height, stream.width = padded.shape[:2]
                has_size = True
            container.mux(stream.encode(av.VideoFrame.from_ndarray(padded, "rgb24")))

        yield append
        container.mux(stream.encode())  # This flushes the frames that the encoder still holds.
