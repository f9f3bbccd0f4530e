"""Each layout is written here from its producer's description, and must give the same keypoints."""

import codecs
import json

import numpy as np
import pytest
import torch

from cloaf import InputError
from cloaf.body.landmarks import MIRRORED_EXTRA_KEYPOINTS, extra_keypoints
from cloaf.datasets.indexing import index_dataset
from cloaf.datasets.labelled import LabelledImages
from tests.datasets.labels import (
    BBOX,
    COCO,
    FEET,
    SIZE,
    coco_content,
    expected,
    keypoints_of,
    open_coco,
    points,
    source,
    write_json,
    write_picture,
)


def named(text):
    return [word.replace("L.", "left_").replace("R.", "right_") for word in text.split()]


CROWDPOSE = [*COCO[5:], "head_top", "neck"]
AIC = named(
    "R.shoulder R.elbow R.wrist L.shoulder L.elbow L.wrist R.hip R.knee R.ankle L.hip L.knee L.ankle head_top neck"
)
HALPE = [*COCO, *named("head_top neck - L.big_toe R.big_toe L.small_toe R.small_toe L.heel R.heel")]
MPII = named(
    "R.ankle R.knee R.hip L.hip L.knee L.ankle - - neck head_top R.wrist R.elbow R.shoulder L.shoulder L.elbow L.wrist"
)
H36M = named(
    "- R.hip R.knee R.ankle L.hip L.knee L.ankle - - - - L.shoulder L.elbow L.wrist R.shoulder R.elbow R.wrist"
)
H36M_NAMES = (
    "Hip RHip RKnee RFoot LHip LKnee LFoot Spine Thorax Neck/Nose Head LShoulder LElbow LWrist RShoulder RElbow RWrist"
)
BODY_25 = [
    *named("nose - R.shoulder R.elbow R.wrist L.shoulder L.elbow L.wrist - R.hip R.knee R.ankle L.hip L.knee L.ankle"),
    *named("R.eye L.eye R.ear L.ear"),
    *FEET,
]
BOX = [121, 60, 1.2 * 104]


@pytest.mark.parametrize(
    ("order", "file_names"),
    [
        (COCO[::-1], COCO[::-1]),
        (COCO, [str(number) for number in range(1, 18)]),
        (COCO, ["_".join(name.split("_")[::-1]).upper() for name in COCO]),
        (CROWDPOSE, [*COCO[5:], "head", "neck"]),
        (AIC, [name.replace("_", " ").title() for name in AIC]),
        (HALPE, []),
        (HALPE + ["-"] * 110, COCO),
        (COCO + FEET + ["-"] * 110, []),
        (H36M, H36M_NAMES.split()),
        (BODY_25, ["Nose", "Neck", *BODY_25[2:]]),
    ],
)
def test_points_are_matched_by_name_or_told_by_their_number(order, file_names, tmp_path, caplog):
    records = open_coco(tmp_path, coco_content(order, 4, file_names)).records
    np.testing.assert_array_equal(keypoints_of(records)[0], expected(order))
    for_infer = LabelledImages(tmp_path / "labels.json").in_image("0.png", SIZE)
    np.testing.assert_array_equal(keypoints_of(for_infer)[0], expected(order))
    assert not caplog.text


def test_wholebody_has_its_feet_under_a_key_of_their_own(tmp_path):
    content = coco_content()
    content["annotations"][0]["foot_kpts"] = points(FEET).ravel()
    np.testing.assert_array_equal(keypoints_of(open_coco(tmp_path, content).records)[0], expected(COCO + FEET))


@pytest.mark.parametrize("file_names", [[], [f"punkt {letter}" for letter in "abcdefghijklmn"], COCO])
def test_a_skeleton_that_cannot_be_told_is_refused_until_the_user_names_it(file_names, tmp_path):
    content = coco_content(AIC, file_names=file_names)
    with pytest.raises(InputError, match=r"labels.json: annotation 10 has .*`keypoint_names`.*crowdpose"):
        open_coco(tmp_path, content)
    for names in ("AIC", AIC, ",".join(AIC)):
        records = open_coco(tmp_path, content, keypoint_names=names).records
        np.testing.assert_array_equal(keypoints_of(records)[0], expected(AIC))
    assert len(LabelledImages(tmp_path / "labels.json", with_keypoints=False).in_image("0.png", SIZE)) == 1


def test_other_names_build_the_index_again(tmp_path):
    open_coco(tmp_path, coco_content(AIC, file_names=[]), keypoint_names="crowdpose")
    settings = source(kind="coco", path=tmp_path / "labels.json", images=tmp_path, keypoint_names="aic")
    np.testing.assert_array_equal(keypoints_of(index_dataset(settings).records)[0], expected(AIC))


def test_slips_in_names_and_order_are_told(tmp_path, caplog):
    open_coco(tmp_path, coco_content(file_names=[name.replace("left_elbow", "left_elbwo") for name in COCO]))
    assert "`left_elbwo` are not used" in caplog.text
    open_coco(tmp_path, coco_content(["left_hip", *H36M[1:7], *["neck"] * 4, *H36M[11:]], 4, file_names=[]))
    assert "the order is not COCO's" in caplog.text
    with pytest.raises(InputError, match="both `left_eye` and `LEye`"):
        open_coco(tmp_path, coco_content(file_names=[*COCO[:2], "LEye", *COCO[3:]]))


def aic_entry():
    flagged = points(AIC, flag=1)
    flagged[-1, 2] = 3
    corners = [95, 8, 147, 112]
    return {
        "image_id": "Img_07",
        "keypoint_annotations": {"human1": flagged.ravel()},
        "human_annotations": {"human1": corners},
    }


@pytest.mark.parametrize(
    ("entry", "names"),
    [
        ({"image_id": 7, "category_id": 1, "keypoints": points(COCO, 1).ravel(), "bbox": BBOX, "score": 0.9}, COCO),
        ({"image_id": "Img_07.JPG", "keypoints": points(HALPE, 2.7).ravel(), "box": BBOX, "idx": [0.0]}, HALPE),
        (
            {
                "image": "Img_07.jpg",
                "joints": points(MPII)[:, :2] + 1,
                "joints_vis": [1] * 16,
                "center": [122, 61],
                "scale": 0.52,
            },
            MPII,
        ),
        (aic_entry(), AIC[:-1]),
    ],
    ids=["results", "alphapose", "mpii", "aic"],
)
def test_lists_serve_as_datasets_and_for_inference(entry, names, tmp_path):
    picture = write_picture(tmp_path / "Img_07.jpg")
    in_dataset = open_coco(tmp_path, [entry]).records
    for_infer = LabelledImages(tmp_path / "labels.json").in_image("Img_07.jpg", picture)
    for records in (in_dataset, for_infer):
        np.testing.assert_array_equal(keypoints_of(records), [expected(names)])
        np.testing.assert_allclose(records.box, [BOX], rtol=1e-6)
        assert records.image.tolist() == [b"Img_07.jpg"]


def test_a_number_that_two_pictures_end_in_is_refused(tmp_path):
    for name in ("a_7.jpg", "b_7.jpg"):
        write_picture(tmp_path / name)
    with pytest.raises(InputError, match=r"a_7\.jpg and b_7\.jpg"):
        open_coco(tmp_path, [{"image_id": 7, "keypoints": points(COCO).ravel()}])
    labels = LabelledImages(tmp_path / "labels.json")
    labels.in_image("a_7.jpg", SIZE)
    with pytest.raises(InputError, match=r"a_7\.jpg or b_7\.jpg"):
        labels.in_image("b_7.jpg", SIZE)


def test_openpose_gives_its_feet_and_not_its_stray_points(tmp_path):
    detected = points(BODY_25, flag=1)
    detected[4] = [2, 118, 0.02]
    write_picture(tmp_path / "a.png")
    write_json(tmp_path / "a_keypoints.json", {"people": [{"pose_keypoints_2d": detected.ravel()}]})
    in_dataset = index_dataset(source(kind="folder", path=tmp_path)).records
    for records in (in_dataset, LabelledImages(tmp_path).in_image("a.png", SIZE)):
        np.testing.assert_array_equal(keypoints_of(records), [expected(set(BODY_25) - {"right_wrist"})])
        assert records.box[0, 2] == pytest.approx(1.2 * (111 - 14))


def yolo_line(names=COCO, width=3, category=0):
    shares = (points(names) / [*SIZE, 1])[:, :width]
    return " ".join(map(str, [category, 121 / 200, 60 / 120, 52 / 200, 104 / 120, *shares.ravel()]))


def open_yolo(root, text, **keys):
    write_picture(root / "images/val/a.1.JPG")
    (root / "labels/val").mkdir(parents=True, exist_ok=True)
    (root / "labels/val/a.1.txt").write_bytes(text if isinstance(text, bytes) else text.encode())
    (root / "labels/val/empty.txt").touch()
    (root / "labels/val/classes.txt").write_text("person\n")
    return index_dataset(source(**{"kind": "yolo", "path": root / "labels/val"} | keys)).records


@pytest.mark.parametrize(
    "text",
    [
        yolo_line(),
        yolo_line(width=2),
        yolo_line() + " 0.83",
        f"\r\n{yolo_line()} \r\n\r\n\x1a",
        codecs.BOM_UTF8 + yolo_line().replace(" ", "\t").encode(),
        yolo_line().encode("utf-16"),
        yolo_line().replace(" ", "\N{NO-BREAK SPACE}"),
        yolo_line().replace(" ", ","),
        yolo_line().replace(" ", ", "),
        yolo_line().replace(".", ","),
        yolo_line().replace(".", ",").replace(" ", ";"),
        " ".join(f"{float(word):+.8E}" for word in yolo_line().split()),
    ],
    ids=range(12),
)
def test_yolo_is_read_however_it_was_saved(text, tmp_path):
    records = open_yolo(tmp_path, text)
    np.testing.assert_allclose(keypoints_of(records), [expected(COCO)], atol=1e-4)
    np.testing.assert_allclose([*records.box[0], records.aspect[0]], [*BOX, 0.5], atol=1e-4)


def test_yolo_follows_its_dataset_file(tmp_path, caplog):
    (tmp_path / "data.yaml").write_text(f"kpt_shape: [14, 2]\nnames: [dog, person]\nkpt_names: {{1: {AIC}}}")
    text = f"{yolo_line(AIC, 2, category=0)}\n{yolo_line(AIC, 2, category=1)}"
    records = open_yolo(tmp_path, text, path=tmp_path)
    np.testing.assert_allclose(keypoints_of(records), [expected(AIC)], atol=1e-4)
    assert records.skipped == {"is of the category `dog`": 1} and "`categories`" in caplog.text
    for_infer = LabelledImages(tmp_path / "labels/val").in_image("a.1.JPG", tmp_path / "images/val/a.1.JPG")
    np.testing.assert_array_equal(keypoints_of(for_infer), keypoints_of(records))

    (tmp_path / "data.yaml").write_text(f"kpt_shape: [17, 3]\nflip_idx: {list(range(17))[::-1]}")
    with pytest.raises(InputError, match="does not name them"):
        open_yolo(tmp_path, yolo_line())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (yolo_line().replace(" 2.0", " n/a", 1), "holds 'n/a', which is not a number; give"),
        (yolo_line().replace(" 2.0", "", 1), "has 50 numbers after its box"),
        ("0 121 60 52 104", "in pixels; divide"),
        ("0.5 0.5", "does not start with a class"),
    ],
    ids=range(4),
)
def test_a_bad_yolo_line_is_named(line, message, tmp_path):
    with pytest.raises(InputError, match=rf"a\.1\.txt: line 2 .*{message}"):
        open_yolo(tmp_path, f"{yolo_line()}\n{line}")


def test_yolo_as_a_folder_advises_its_kind(tmp_path, caplog):
    open_yolo(tmp_path, yolo_line())
    index_dataset(source(kind="folder", path=tmp_path))
    assert "`kind: yolo`" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_coco_is_read_however_it_was_saved(encoding, tmp_path):
    content = coco_content()
    content["images"][0] |= {"id": "0", "file_name": "Photos\\CAFE\N{COMBINING ACUTE ACCENT}.PNG", "width": "200"}
    content["annotations"][0] |= {"id": 10.0, "image_id": 0.0, "category_id": "1", "iscrowd": False}
    content["annotations"][0]["keypoints"] = [[f"{value:e}" for value in point] for point in points(COCO)]
    content["categories"][0]["name"] = " Person"
    write_picture(tmp_path / "Photos/caf\N{LATIN SMALL LETTER E WITH ACUTE}.png")
    (tmp_path / "a.json").write_text(json.dumps(content, indent=1, ensure_ascii=False), encoding, newline="\r\n")
    records = index_dataset(source(kind="coco", path=tmp_path / "a.json", images=tmp_path)).records
    np.testing.assert_array_equal(keypoints_of(records), [expected(COCO)])
    assert records.annotation.tolist() == [10]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"keypoints": ["n/a"] * 51}, "`keypoints` of annotation 11 holds 'n/a', which is not a number; give x, y"),
        ({"keypoints": [5] * 50}, "`keypoints` of annotation 11 has 50 numbers, .*; give x, y"),
        ({"bbox": ["12,5", 3, 4, 5]}, "`bbox` of annotation 11 holds '12,5', .*; give x, y, width"),
        ({"bbox": [1, 2, 3]}, "`bbox` of annotation 11 has 3 numbers, .*; give x, y, width"),
        ({"image_id": 5}, "annotation 11 is in image 5, which `images` lacks; add"),
    ],
)
def test_a_refusal_names_the_file_the_annotation_and_the_remedy(change, message, tmp_path):
    content = coco_content(count=2)
    content["annotations"][1] |= change
    with pytest.raises(InputError, match=f"labels.json: {message}"):
        open_coco(tmp_path, content)


@pytest.mark.parametrize("model", ["body", "body55"])
def test_the_bodys_feet_neck_and_head_are_where_their_names_say(model, request):
    body = request.getfixturevalue(model)
    poses = torch.zeros(1, 66, requires_grad=True)
    keypoints = extra_keypoints(body, poses, None)[0]
    big_toe, small_toe, heel, *_, neck, head_top = keypoints
    rest = body.pose(poses)
    assert 0 < big_toe[0] < small_toe[0] and heel[2] < rest.joints[0, 7, 2] < big_toe[2]
    assert head_top[1] == rest.vertices[0, :, 1].max() and rest.joints[0, 16, 1] < neck[1] < head_top[1] - 0.15
    mirrored = keypoints[MIRRORED_EXTRA_KEYPOINTS] * torch.tensor([-1, 1, 1])
    torch.testing.assert_close(mirrored, keypoints, atol=0.02, rtol=0)
    assert torch.autograd.grad(big_toe[1], poses)[0][0, 21:24].any()  # It follows the left ankle.
