import av
import bvhio
import numpy as np
import pygltflib
import pytest
import torch
import trimesh
from PIL import Image
from scipy.spatial.transform import Rotation

import cloaf
from cloaf.io.atomic import atomic_path
from cloaf.io.images import image_size, images_in, read_image
from cloaf.io.video import Video
from tests.stand_ins import leg_sweep

PICTURE = np.kron(
    np.array([[[200, 30, 30], [30, 200, 30], [90, 90, 90]], [[30, 30, 200], [250, 250, 250], [0, 0, 0]]], np.uint8),
    np.ones((32, 32, 1), np.uint8),
)


@pytest.fixture(params=[False, True], ids=["one shape", "a shape for each frame"])
def exported(request, body, run, tmp_path):
    """A z-up motion, repaired and exported; gives its +y up meshes and joints."""
    poses, trans = leg_sweep(5), torch.randn(5, 3).double()
    poses[:, 0], betas = np.pi / 2, torch.randn(5, 10).double() if request.param else torch.ones(10)
    np.savez(tmp_path / "in.npz", poses=poses, betas=betas, trans=trans, mocap_framerate=25)
    run("body", "export", "-o", tmp_path / "body.npz")
    exports = [word for suffix in ("bvh", "glb") for word in ("--export", tmp_path / f"out.{suffix}")]
    assert (
        run("fix", tmp_path / "in.npz", "-o", tmp_path / "out.npz", "--body", tmp_path / "body.npz", *exports)[0] == 0
    )
    posed = body.pose(torch.from_numpy(np.load(tmp_path / "out.npz")["poses"]), betas, trans)
    vertices, joints = (points.numpy()[..., [0, 2, 1]] * [1, 1, -1] for points in posed[:2])
    assert (joints[:, 15, 1] > joints[:, 7, 1] + 1).all()
    return vertices, joints


def test_bvh_opens_with_the_same_joints(body, exported, tmp_path):
    root = bvhio.readAsHierarchy(str(tmp_path / "out.bvh"))
    for frame, joints in enumerate(exported[1]):
        root.loadPose(frame)
        found = {joint.Name: list(joint.PositionWorld) for joint, _, _ in root.layout()}
        assert np.allclose([found[name] for name in body.joint_names], joints, atol=1e-4)


def test_glb_opens_with_the_same_joints_and_mesh(exported, tmp_path):
    file = pygltflib.GLTF2().load(tmp_path / "out.glb")

    def values(index):
        accessor = file.accessors[index]
        view = file.bufferViews[accessor.bufferView]
        data = file.binary_blob()[view.byteOffset : view.byteOffset + view.byteLength]
        return np.frombuffer(data, {5126: "<f4", 5123: "<u2"}[accessor.componentType]).reshape(accessor.count, -1)

    # glTF binds a skin to one skeleton, so where the shape varies the mesh can only come near.
    tolerance = 5e-3 if np.load(tmp_path / "out.npz")["betas"].ndim == 2 else 1e-4
    (animation,), (skin,), (primitive,) = file.animations, file.skins, file.meshes[0].primitives
    tracks = {(c.target.node, c.target.path): values(animation.samplers[c.sampler].output) for c in animation.channels}
    assert np.allclose(values(animation.samplers[0].input).ravel(), np.arange(5) / 25)
    for frame, (vertices, joints) in enumerate(zip(*exported, strict=True)):
        world = {skin.joints[0]: np.eye(4)}
        for node in skin.joints:
            local = np.eye(4)
            local[:3, :3] = Rotation.from_quat(tracks[node, "rotation"][frame]).as_matrix()
            local[:3, 3] = (
                tracks[node, "translation"][frame] if (node, "translation") in tracks else file.nodes[node].translation
            )
            world.update(dict.fromkeys([node, *file.nodes[node].children], world[node] @ local))
        matrices = np.stack([world[node] for node in skin.joints])
        assert np.allclose(matrices[:, :3, 3], joints, atol=1e-5)
        amounts = next(track for (_, path), track in tracks.items() if path == "weights").reshape(5, -1)[frame]
        rest = values(primitive.attributes.POSITION) + sum(
            a * values(t["POSITION"]) for a, t in zip(amounts, primitive.targets, strict=True)
        )
        bound = matrices @ values(skin.inverseBindMatrices).reshape(-1, 4, 4).swapaxes(1, 2)
        blended = (
            bound[values(primitive.attributes.JOINTS_0)] * values(primitive.attributes.WEIGHTS_0)[..., None, None]
        ).sum(1)
        assert (
            np.abs(np.einsum("vij,vj->vi", blended[:, :3, :3], rest) + blended[:, :3, 3] - vertices).max() < tolerance
        )
    assert len(trimesh.load(tmp_path / "out.glb").geometry) == 1


@pytest.mark.parametrize("suffix", ["obj", "ply"])
def test_meshes_picture_and_video(body, colliding, run, tmp_path, suffix):
    np.savez(tmp_path / "in.npz", poses=colliding[:2], trans=np.ones((2, 3)))
    extras = (
        "--meshes",
        tmp_path / "meshes",
        "--mesh-format",
        suffix,
        "--export",
        tmp_path / "a.png",
        "--export",
        tmp_path / "a.mp4",
    )
    assert run("fix", tmp_path / "in.npz", "-o", tmp_path / "out.npz", "--independent", *extras)[0] == 0
    wanted = body.pose(torch.from_numpy(np.load(tmp_path / "out.npz")["poses"])).vertices[1] + 1
    assert np.allclose(
        trimesh.load(tmp_path / "meshes" / f"000001.{suffix}", process=False).vertices, wanted, atol=1e-6
    )
    red = (read_image(tmp_path / "a.png").astype(int) @ [1, -1, -1]) > 60
    assert red[: len(red) // 2].any() and not red[len(red) // 2 :].any()
    with av.open(tmp_path / "a.mp4") as container:
        assert (container.streams.video[0].codec_context.name, len(list(container.decode(video=0)))) == ("h264", 2)


def rotated(path):
    tags = Image.Exif()
    tags[274] = 6
    Image.fromarray(np.rot90(PICTURE)).save(path, exif=tags)


SAVERS = {
    "sideways.JPG": rotated,
    "sideways.tiff": rotated,
    "crème brûlée 人.webp": lambda path: Image.fromarray(PICTURE).save(path, lossless=True),
    "cmyk.jpeg": lambda path: Image.fromarray(PICTURE).convert("CMYK").save(path),
    "alpha.png": lambda path: Image.fromarray(
        np.dstack([PICTURE * (PICTURE[..., :1] < 250), 255 * (PICTURE[..., 0] < 250)]).astype(np.uint8)
    ).save(path),
    "palette.png": lambda path: Image.fromarray(PICTURE).quantize().save(path),
    "grey.png": lambda path: Image.fromarray(PICTURE[..., 0]).save(path),
    "grey16.png": lambda path: Image.fromarray(PICTURE[..., 0].astype(np.uint16) * 257).save(path),
    "grey float.tif": lambda path: Image.fromarray(PICTURE[..., 0] / np.float32(255)).save(path),
}


@pytest.mark.parametrize("name", SAVERS)
def test_images_as_people_have_them(name, tmp_path):
    SAVERS[name](tmp_path / name)
    wanted = PICTURE[..., [0, 0, 0]] if "grey" in name else PICTURE
    assert np.abs(read_image(tmp_path / name).astype(int) - wanted).mean() < 4
    assert images_in(tmp_path) == [tmp_path / name] and image_size(tmp_path / name) == (96, 64)


def test_damaged_media_name_their_file(tmp_path):
    Image.fromarray(PICTURE).save(tmp_path / "cut.jpg")
    (tmp_path / "cut.jpg").write_bytes((tmp_path / "cut.jpg").read_bytes()[:700])
    for read in (read_image, Video):
        with pytest.raises(cloaf.InputError, match=r"cut\.jpg"):
            read(tmp_path / "cut.jpg")


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / "a.txt") as scratch:
        scratch.write_text("new")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.txt", "old")]
