"""Labels against their pictures."""

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from cloaf import InputError, workflows
from cloaf.body.skeleton import MIRRORED_KEYPOINTS
from cloaf.datasets import pictures
from cloaf.datasets.agreement import LabelAgreement, warn_of_exchanged_sides
from cloaf.datasets.headers import UNREADABLE, read_header
from cloaf.datasets.indexing import index_dataset
from cloaf.datasets.labelled import LabelledImages
from cloaf.datasets.records import Records
from cloaf.io.images import read_image
from tests.datasets.labels import (
    BBOX,
    COCO,
    SIZE,
    coco_content,
    open_coco,
    points,
    source,
    write_json,
    write_picture,
)

LEFT_WRIST = 9
UPRIGHT = points(COCO, flag=1)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".webp"])
def test_a_header_gives_the_size_that_is_decoded(suffix, tmp_path):
    for orientation in (None, *range(1, 9)):
        path = write_picture(tmp_path / f"a{suffix}", (30, 20), orientation)
        header = read_header(path)
        assert (header.height, header.width) == read_image(path).shape[:2]
        assert header.orientation == (orientation or 1) or suffix == ".webp"
    path.write_bytes(path.read_bytes()[:14])
    assert read_header(path) == UNREADABLE


def test_an_orientation_in_xmp_counts_as_it_does_in_decoding(tmp_path):
    Image.new("RGB", (30, 20)).save(tmp_path / "a.jpg", xmp=b'<x tiff:Orientation="6"/>', progressive=True)
    assert read_header(tmp_path / "a.jpg")[:2] == read_image(tmp_path / "a.jpg").shape[1::-1]


def test_labels_follow_pictures_that_are_shrunk_even_after_indexing(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(pictures, "FEWEST_CACHED_HEADERS", 0)
    monkeypatch.setattr("cloaf.io.cache.cache_dir", lambda: tmp_path / "cache")
    content = coco_content()
    content["images"][0]["focal_length"] = 300
    before = open_coco(tmp_path, content).records
    assert not caplog.text

    write_picture(tmp_path / "0.png", (100, 60))
    after = index_dataset(source(kind="coco", path=tmp_path / "labels.json", images=tmp_path)).records
    np.testing.assert_allclose(after.keypoints2d, before.keypoints2d * [0.5, 0.5, 1])
    np.testing.assert_allclose(after.box, before.box / 2, rtol=1e-6)
    np.testing.assert_allclose(after.intrinsics[0], [[150, 0, 49.5], [0, 150, 29.5], [0, 0, 1]])
    assert "0.png is 100 x 60, and its labels state 200 x 120" in caplog.text


def test_pictures_of_another_shape_are_counted_until_they_are_most(tmp_path):
    write_picture(tmp_path / "0.png", (150, 120))
    assert list(open_coco(tmp_path, coco_content(count=3)).records.skipped.values()) == [1]
    write_picture(tmp_path / "1.png", (120, 200))
    with pytest.raises(InputError, match=r"labels.json: 2 of 3 .* 0.png is 150 x 120.* correct `width`"):
        open_coco(tmp_path, coco_content(count=3))


def in_stored_pixels(pixels, orientation):
    """Return upright pixels (K, 2) where a camera with this EXIF orientation stores them, and the stored size."""
    x, y = pixels.T
    last_x, last_y = np.array(SIZE) - 1
    stored = {3: (last_x - x, last_y - y), 6: (y, last_x - x), 8: (last_y - y, x)}[orientation]
    return np.stack(stored, axis=1), SIZE if orientation == 3 else SIZE[::-1]


@pytest.mark.parametrize("states_size", [True, False])
@pytest.mark.parametrize("are_stored", [True, False])
@pytest.mark.parametrize("orientation", [3, 6, 8])
def test_labels_land_on_a_photo_that_exif_turns(orientation, are_stored, states_size, tmp_path):
    pixels, size = in_stored_pixels(UPRIGHT[:, :2], orientation)
    picture = write_picture(tmp_path / "0.png", size, orientation, dot=pixels[LEFT_WRIST].astype(int).tolist())
    content = coco_content()
    content["images"][0] |= {"width": size[0] * states_size, "height": size[1] * states_size}
    if are_stored:
        corners, _ = in_stored_pixels(np.array([BBOX[:2], np.add(BBOX[:2], BBOX[2:])]), orientation)
        bbox = [*corners.min(axis=0), *np.ptp(corners, axis=0)]
        content["annotations"][0] |= {"keypoints": np.c_[pixels, np.ones(17)], "bbox": bbox}

    dataset = open_coco(tmp_path, content)
    for records in (dataset.records, LabelledImages(tmp_path / "labels.json").in_image("0.png", picture)):
        np.testing.assert_allclose(records.keypoints2d[0], UPRIGHT, atol=1e-4)
        np.testing.assert_allclose([*records.box[0], records.aspect[0]], [121, 60, 124.8, 0.5], atol=1e-3)
        x, y = records.keypoints2d[0, LEFT_WRIST, :2].round().astype(int)
        assert dataset.image(0)[y, x].all()


def test_hmr2_labels_ignore_exif_and_spins_do_not(tmp_path):
    write_picture(tmp_path / "a.jpg", SIZE[::-1], orientation=6)
    common = {"imgname": ["a.jpg"], "center": [[60, 78]]}
    joints = np.zeros((1, 19, 4))
    joints[0, 0] = [1, 2, 3, 1]
    np.savez(
        tmp_path / "hmr2.npz",
        **common,
        scale=[90],
        body_pose=np.zeros((1, 72)),
        betas=np.zeros((1, 10)),
        extra_keypoints_3d=joints,
    )
    np.savez(tmp_path / "spin.npz", **common, scale=[0.45], focal_l=[233])

    hmr2 = index_dataset(source(kind="hmr2", path=tmp_path / "hmr2.npz", images=tmp_path)).records
    np.testing.assert_allclose(hmr2.box, [[121, 60, 90]])
    # What pointed to the right in the stored pixels now points down.
    np.testing.assert_allclose(Rotation.from_rotvec(hmr2.pose[0, :3]).apply([1, 0, 0]), [0, 1, 0], atol=1e-6)
    np.testing.assert_allclose(hmr2.extra_joints[0, 0], [-2, 1, 3, 1])
    spin = index_dataset(source(kind="spin", path=tmp_path / "spin.npz", images=tmp_path)).records
    np.testing.assert_allclose(spin.box, [[60, 78, 90]])
    np.testing.assert_allclose(spin.intrinsics[0], [[233, 0, 99.5], [0, 233, 59.5], [0, 0, 1]])


def test_what_is_dropped_is_counted_by_reason(tmp_path, caplog):
    content = coco_content(count=9)
    content["categories"] += [{"id": 2, "name": "skater", "supercategory": "person"}, {"id": 3, "name": "statue"}]
    faint = points(COCO, flag=0.8)
    faint[7] = [5, 5, 0.02]
    stray = points(COCO)
    stray[7, 0] = 5000
    changes = [
        {"keypoints": faint},
        {"keypoints": stray, "bbox": None},
        {"category_id": 2},
        {"category_id": 3},
        {"iscrowd": 1},
        {"keypoints": [0] * 51},
        {"bbox": [900, 8, 52, 104]},
        {"keypoints": points(COCO) + np.array([110, 0, 0])},
        {"bbox": [95, None, 52, 104]},
    ]
    for annotation, change in zip(content["annotations"], changes, strict=True):
        annotation |= change

    for _ in range(2):  # The second time from the index.
        caplog.clear()
        if not (tmp_path / "labels.json").exists():
            open_coco(tmp_path, content)
        records = index_dataset(source(kind="coco", path=tmp_path / "labels.json", images=tmp_path)).records
        assert records.annotation.tolist() == [10, 11, 12]
        assert records.skipped == {
            "is of the category `statue`": 1,
            "is a crowd": 1,
            "has under 4 keypoints": 1,
            "box lies outside the picture": 1,
            "keypoints lie outside the picture": 1,
            "labels hold NaN": 1,
        }
        assert list(records.amended.values()) == [1, 1] and not records.keypoints2d[:2, 7].any()
        np.testing.assert_allclose(records.keypoints2d[0, 0, 2], 0.8)
        np.testing.assert_allclose(records.box[1], [120, 59.5, 1.2 * 91])
        assert all(word in caplog.text for word in ("statue", "6.png", "7.png", "8.png"))
    assert len(open_coco(tmp_path, content, categories=["Statue", 2]).records) == 2


@pytest.mark.parametrize("with_keypoints", [True, False])
def test_boxes_by_two_corners_are_recognised(with_keypoints, tmp_path, caplog):
    content = coco_content()
    content["annotations"][0]["bbox"] = [95, 8, 147, 112]
    if not with_keypoints:
        del content["annotations"][0]["keypoints"]
    labels = LabelledImages(write_json(tmp_path / "a.json", content), with_keypoints)
    np.testing.assert_allclose(labels.in_image("0.png", SIZE).box, [[121, 60, 124.8]], rtol=1e-6)
    labels.report()
    assert "two corners" in caplog.text


def test_faces_show_that_the_sides_are_exchanged(tmp_path, caplog):
    open_coco(tmp_path, coco_content([COCO[other] for other in MIRRORED_KEYPOINTS], 4, file_names=COCO))
    assert "left and right look exchanged" in caplog.text


def test_a_folders_index_follows_a_renamed_subfolder(tmp_path):
    write_picture(tmp_path / "old/a.png")
    settings = source(kind="folder", path=tmp_path)
    index_dataset(settings)
    (tmp_path / "old").rename(tmp_path / "new")
    assert index_dataset(settings).records.image.tolist() == [b"new/a.png"]


MISTAKES = {
    None: lambda labels: labels,
    "left and right look swapped": lambda labels: labels[:, MIRRORED_KEYPOINTS],
    "x and y look swapped": lambda labels: labels[..., [1, 0, 2]],
    "look mirrored": lambda labels: labels * [-1, 1, 1] + [199, 0, 0],
    "look shifted: the people are -15 pixels": lambda labels: labels + np.array([15, 0, 0]),
    "scaled by 1.25": lambda labels: labels * [0.8, 0.8, 1],
    "do not land": lambda labels: labels * [1, -1, 1] + [0, 119, 0],
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_slip_in_all_the_labels_is_named(words, caplog):
    rng = np.random.default_rng(0)
    people = UPRIGHT + np.pad(rng.uniform(-80, 40, (12, 1, 2)) * [1, 0.1], ((0, 0), (0, 0), (0, 1)))
    found = people[..., :2] + rng.normal(0, 0.8, (12, 17, 2))
    records = Records.of(["a"] * 12, [0, 0, 110], keypoints2d=MISTAKES[words](people), image_size=SIZE)
    warning = LabelAgreement(records, [np.stack([person, person[::-1] + 90]) for person in found]).diagnose()
    assert warning is None if words is None else words in warning
    warn_of_exchanged_sides("set", records, found)
    assert bool(caplog.text) == (words == "left and right look swapped")


def test_data_check_sees_that_real_photos_were_mirrored(shared, tmp_path, monkeypatch):
    monkeypatch.setattr("cloaf.workflows.inspecting.NUM_COMPARED_PEOPLE", 6)
    photos = shared / "data/photos"
    for file in (photos / "images").iterdir():
        Image.open(file).transpose(Image.Transpose.FLIP_LEFT_RIGHT).save(tmp_path / file.name)
    labels = {"kind": "coco", "path": str(photos / "person_keypoints.json")}
    test_sets = {"clean": labels | {"images": str(photos / "images")}, "flipped": labels | {"images": str(tmp_path)}}
    reports = workflows.check_data({"output": str(tmp_path / "run"), "data": {"test": test_sets}})
    assert reports["test.clean"].warning is None and "mirrored" in reports["test.flipped"].warning
