"""Videos and folders of photos, as cameras and phones record them."""

from fractions import Fraction

import av
import numpy as np
import pillow_heif
import pytest
from PIL import Image, ImageFile

from cloaf.errors import InputError
from cloaf.io.images import image_size, images_in, read_image
from cloaf.io.video import Video, video_writer
from tests.io.test_media import PICTURE

DISPLAY_MATRICES = {
    "mirrored": ((-1, 0, 0, 1), lambda shown: shown[:, ::-1]),
    "flipped": ((1, 0, 0, -1), lambda shown: shown[::-1]),
    "half a turn": ((-1, 0, 0, -1), lambda shown: np.rot90(shown, 2)),
    "clockwise": ((0, 1, -1, 0), np.rot90),
    "anticlockwise": ((0, -1, 1, 0), lambda shown: np.rot90(shown, -1)),
    "a selfie": ((0, 1, 1, 0), lambda shown: np.rot90(shown[:, ::-1])),
    "a selfie the other way up": ((0, -1, -1, 0), lambda shown: np.rot90(shown[:, ::-1], -1)),
}
"""A matrix's a, b, c and d, and the stored pixels of a picture that a player shows with it."""


def write_video(path, image, pixel_aspect=1):
    with av.open(path, "w") as container:
        stream = container.add_stream("h264", 30, width=image.shape[1], height=image.shape[0])
        stream.codec_context.sample_aspect_ratio = Fraction(pixel_aspect)
        container.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(image), "rgb24")))
        container.mux(stream.encode())


def set_display_matrix(path, a, b, c, d):
    content = bytearray(path.read_bytes())
    start = content.rindex(b"tkhd") + 44
    content[start : start + 20] = (np.array([a, b, 0, c, d]) << 16).astype(">i4").tobytes()
    path.write_bytes(content)


def is_the_picture(image):
    return image.shape == PICTURE.shape and np.abs(image.astype(int) - PICTURE).mean() < 8


@pytest.mark.parametrize("pixel_aspect", [1, 2])
@pytest.mark.parametrize("name", DISPLAY_MATRICES)
def test_a_frame_is_what_a_player_shows(name, pixel_aspect, tmp_path):
    matrix, stored = DISPLAY_MATRICES[name]
    write_video(tmp_path / "a.mp4", stored(PICTURE)[:, ::pixel_aspect], pixel_aspect)
    set_display_matrix(tmp_path / "a.mp4", *matrix)
    (frame,) = Video(tmp_path / "a.mp4").frames()
    assert is_the_picture(frame.image())
    assert frame.stretch == ((pixel_aspect, 1) if matrix[0] else (1, pixel_aspect))


def test_a_change_of_resolution_does_not_change_the_frames_size(tmp_path):
    write_video(tmp_path / "large.ts", PICTURE)
    write_video(tmp_path / "small.ts", PICTURE[::2, ::2])
    (tmp_path / "a.mts").write_bytes((tmp_path / "large.ts").read_bytes() + (tmp_path / "small.ts").read_bytes())
    frames = list(Video(tmp_path / "a.mts").frames())
    assert [frame.decoded.width for frame in frames] == [96, 48]
    assert all(is_the_picture(frame.image()) for frame in frames)


@pytest.mark.parametrize("times", [[0, 0.02, 0.04, 0.3, 0.31, 1.5, 1.52], [0, 0.5], [0]])
def test_frames_are_written_at_their_own_times(times, tmp_path):
    with video_writer(tmp_path / "a.mp4", 5) as append:
        for time in times:
            append(PICTURE, time)
    with av.open(tmp_path / "a.mp4") as container:
        assert [frame.time for frame in container.decode(video=0)] == pytest.approx(times, abs=1e-4)


@pytest.mark.parametrize("name", ["a.HEIC", "a.heif", "a.hif"])
def test_a_phones_heif_is_read_upright(name, tmp_path):
    tags = Image.Exif()
    tags[274] = 6
    stored = np.ascontiguousarray(np.rot90(PICTURE))
    pillow_heif.from_bytes("RGB", (64, 96), stored.tobytes()).save(tmp_path / name, exif=tags.tobytes(), quality=90)
    assert images_in(tmp_path) == [tmp_path / name]
    assert image_size(tmp_path / name) == (96, 64)
    assert is_the_picture(read_image(tmp_path / name))


def test_every_picture_in_a_folder_is_listed_and_is_read_or_refused(tmp_path):
    folder = tmp_path / "photos"
    folder.mkdir()
    (tmp_path / "elsewhere").mkdir()
    (folder / "linked").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "elsewhere/loop").symlink_to(folder)
    readable = ["download", "linked/a.png", "tweet.jpg_large"]
    for name in [*readable, ".hidden.png"]:
        Image.fromarray(PICTURE).save(folder / name, "PNG")
    Image.fromarray(PICTURE).save(folder / "raw.NEF", "TIFF")  # Its first page would be the thumbnail.
    (folder / "a.jxl").write_bytes(b"\xff\x0a")
    (folder / "README").write_text("P1 walks, and P2 sits")

    assert images_in(folder) == sorted(folder / name for name in [*readable, "raw.NEF", "a.jxl"])
    assert all(is_the_picture(read_image(folder / name)) for name in readable)
    with pytest.raises(InputError, match=r"raw\.NEF: is a camera's raw file"):
        read_image(folder / "raw.NEF")
    with pytest.raises(InputError, match=r"a\.jxl: not a readable image"):
        read_image(folder / "a.jxl")


@pytest.mark.parametrize("error", [MemoryError(), OSError("out of memory when reading image file")])
def test_running_out_of_memory_is_not_blamed_on_the_file(error, tmp_path, monkeypatch):
    def fail(_):
        raise error

    Image.fromarray(PICTURE).save(tmp_path / "a.jpg")
    monkeypatch.setattr(ImageFile.ImageFile, "load", fail)
    with pytest.raises(InputError, match=r"^\S+a\.jpg: ran out of memory on its 96 x 64 pixels"):
        read_image(tmp_path / "a.jpg")
