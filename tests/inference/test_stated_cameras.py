"""The camera that `infer` uses: from flags, labels, EXIF or a video's metadata."""

import json
import struct

import av
import numpy as np
import pytest
from PIL import ExifTags, Image
from PIL.ExifTags import Base as Tag

import cloaf
from cloaf.io.lenses import photo_focal_length, video_focal_length
from tests.inference.test_inference import CAMERA, misses, photograph

APPLE_KEY = "com.apple.quicktime.camera.focal_length.35mm_equivalent"
DIAGONAL_MM = 43.267
SENSOR = {Tag.FocalLength: 50.0, Tag.FocalPlaneXResolution: 6000 / 36 * 25.4, Tag.ExifImageWidth: 6000}


def save_photo(path, image, tags):
    exif = Image.Exif()
    exif.get_ifd(ExifTags.IFD.Exif).update(tags)
    Image.fromarray(image).save(path, exif=exif.tobytes())
    return path


def atom(kind, *contents):
    content = b"".join(contents)
    return struct.pack(">I4s", 8 + len(content), kind) + content


@pytest.mark.parametrize(
    ("tags", "millimetres"),
    [
        ({Tag.FocalLengthIn35mmFilm: 26}, 26),
        ({**SENSOR, Tag.ExifImageHeight: 4000}, 50),  # A full-frame photo, since shrunk and turned.
        ({**SENSOR, Tag.ExifImageHeight: 6000}, None),  # It was square, and has been cropped.
        ({Tag.FocalLength: 4.2}, None),
        ({Tag.FocalLengthIn35mmFilm: 0}, None),
        ({Tag.FocalLengthIn35mmFilm: 65535}, None),
    ],
)
def test_exif_gives_the_focal_length_in_diagonals(tmp_path, tags, millimetres):
    path = save_photo(tmp_path / "a.jpg", np.zeros((60, 40, 3), np.uint8), tags)
    assert photo_focal_length(path) == (millimetres and pytest.approx(millimetres / DIAGONAL_MM, rel=1e-3))


@pytest.mark.parametrize(("value_type", "value"), [(1, b"27"), (21, b"\0\0\0\x1b")])
def test_a_tracks_own_metadata_gives_it_and_a_damaged_file_gives_none(tmp_path, value_type, value):
    keys = atom(b"keys", struct.pack(">II", 0, 2), atom(b"mdta", b"other"), atom(b"mdta", APPLE_KEY.encode()))
    item = atom(b"\0\0\0\2", atom(b"data", struct.pack(">II", value_type, 0), value))
    content = atom(b"ftyp", b"qt  ") + atom(b"moov", atom(b"trak", atom(b"meta", keys, atom(b"ilst", item))))
    path = tmp_path / "a.mov"
    path.write_bytes(content)
    assert video_focal_length(path) == pytest.approx(27 / DIAGONAL_MM, rel=1e-3)
    path.write_bytes(content[:-9])
    assert video_focal_length(path) is None


def test_a_video_is_fitted_through_the_focal_length_that_it_states(body, tmp_path):
    image, (keypoints,), _ = photograph(body, [0.0])
    with av.open(tmp_path / "a.mp4", "w", options={"movflags": "use_metadata_tags"}) as container:
        container.metadata[APPLE_KEY] = "26"
        stream = container.add_stream("h264", 30, width=480, height=360, pix_fmt="yuv420p")
        container.mux(stream.encode(av.VideoFrame.from_ndarray(image, "rgb24")))
        container.mux(stream.encode())
    results = [{"image_id": "0.jpg", "keypoints": keypoints.ravel().tolist(), "score": 1}]
    (tmp_path / "results.json").write_text(json.dumps(results))
    found = cloaf.infer(tmp_path / "a.mp4", checkpoint="base", keypoints=tmp_path / "results.json", fix=False)
    assert found.intrinsics[0, 0, 0] == pytest.approx(600 * 26 / DIAGONAL_MM, rel=1e-3)


@pytest.fixture
def pair(body, tmp_path):
    """Return a function that infers two people, 1.4 m apart, in a photo whose left has been cut off."""
    image, keypoints, _ = photograph(body, (-0.7, 0.7))
    keypoints[..., 0] -= 40
    people = [{"id": row, "image_id": 1, "keypoints": points.ravel().tolist()} for row, points in enumerate(keypoints)]

    def infer(exif, stated, **options):
        labels = {"images": [{"id": 1, "file_name": "a.jpg", **stated}], "annotations": people}
        (tmp_path / "coco.json").write_text(json.dumps(labels))
        path = save_photo(tmp_path / "a.jpg", image[:, 40:], exif)
        found = cloaf.infer(path, keypoints=tmp_path / "coco.json", fix=False, **options)
        assert misses(found.keypoints2d, keypoints[..., :2]).max() < 20
        assert (found.intrinsics[0] == found.intrinsics[1]).all()
        return found

    return infer


def test_flags_come_before_labels_and_labels_before_exif(pair):
    exif = {Tag.FocalLengthIn35mmFilm: 35}
    stated = {"focal_length": 700}
    diagonal = np.hypot(440, 360)
    for arguments, focal, expected in [
        (({}, {}), None, diagonal),
        ((exif, {}), None, diagonal * 35 / DIAGONAL_MM),
        ((exif, stated), None, 700),
        ((exif, stated), 800, 800),
    ]:
        found = pair(*arguments, checkpoint="base", focal=focal)
        np.testing.assert_allclose(found.intrinsics[0, :2], [[expected, 0, 219.5], [0, expected, 179.5]], rtol=1e-3)


def test_a_principal_point_puts_people_where_they_stood(pair):
    found = pair({}, {}, intrinsics=(600, 600, CAMERA[0, 2] - 40, CAMERA[1, 2]))
    assert found.intrinsics[0, :2, 2].tolist() == [199.5, 179.5]
    np.testing.assert_allclose(found.trans[:, 0], [-0.7, 0.7], atol=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"focal": 0},
        {"intrinsics": (0, 600, 1, 1)},
        {"intrinsics": (600, 600, 1)},
        {"intrinsics": (600, 600, np.nan, 1)},
        {"intrinsics": np.eye(3)},
        {"intrinsics": (600, 600, 1, 1), "focal": 600},
    ],
)
def test_impossible_cameras_are_refused(options):
    with pytest.raises(cloaf.InputError, match="focal"):
        cloaf.infer("absent.jpg", **options)


def test_the_flag_is_checked(refused, tmp_path):
    assert "FX,FY,CX,CY" in refused("infer", tmp_path, "-o", tmp_path / "out", "--intrinsics", "0,600,320,240")
