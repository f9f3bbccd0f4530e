"""An implicit body (COAP, HIPNet or X-Avatar) in a pose of a file, as a mesh: `cloaf mesh`."""

from pathlib import Path

import torch

from cloaf.body.arrays import BodyArrays
from cloaf.body.model import Body
from cloaf.body.surfaces import mesh_geometry
from cloaf.errors import InputError
from cloaf.io.atomic import check_writable
from cloaf.io.meshes import write_mesh
from cloaf.occupancy.hipnet.network import HipNet
from cloaf.occupancy.interface import ImplicitBody
from cloaf.occupancy.loading import family_of, load_by_name_or_path
from cloaf.occupancy.meshing import extract_mesh
from cloaf.poses.options import Reading
from cloaf.poses.subjects import Subject, load_subject
from cloaf.scans.checks import check_and_orient
from cloaf.scans.files import read_scan


def mesh_pose(
    path: str | Path,
    output: str | Path,
    *,
    model: str | Path = "coap",
    row: int = 0,
    voxel: float = 0.008,
    subject: str | None = None,
    sample: int | None = None,
    fit: str | Path | None = None,
    fit_row: int | None = None,
    reading: Reading = Reading(),
) -> int:
    """Write an implicit body in one row's pose as a coloured mesh, and return its number of vertices.

    A HIPNet models many people, and `subject`, `sample` or `fit` says which one it is to be.

    Args:
        model: a file of weights, or the name of a shipped model.
        voxel: the step of the marching cubes, in metres.
        subject: the name of someone whom the HIPNet was trained on.
        sample: the seed of a new, random person.
        fit: a point cloud of a person, in metres.
        fit_row: the row that holds the cloud's pose; by default `row`.
    """
    check_writable(Path(output))
    loaded, network = load_with_implicit_body(path, model, reading)
    _, poses, betas = loaded.in_torch()
    cloud_row = row if fit_row is None else fit_row
    for index in (row, cloud_row):
        if not -len(poses) <= index < len(poses) or not poses[index].isfinite().all():
            raise InputError(f"{path}: has no pose in row {index} of its {len(poses)}; choose another")
    if fit_row is not None and not fit:
        raise InputError("--fit-row is for --fit; give a point cloud, or leave it out")

    if subject or fit or sample is not None:
        if not isinstance(network, HipNet):
            raise InputError(f"{model}: is one person; --subject, --sample and --fit are for a HIPNet")
        if fit:
            network = _fit_to_cloud(network, fit, loaded, cloud_row)
        elif subject:
            network = network.as_subject(subject)
        else:
            network = network.sample_subject(sample or 0)

    shape = None if fit else betas[row]  # A fitted HIPNet has its own shape.
    mesh = extract_mesh(network, poses[row].float(), shape, voxel=voxel)
    write_mesh(Path(output), mesh.vertices + loaded.file.trans[row], mesh.faces, mesh.colors)
    return len(mesh.vertices)


def load_with_implicit_body(path: str | Path, model: str | Path, reading: Reading) -> tuple[Subject, ImplicitBody]:
    """Return a pose file and an implicit body. The poses are on the body model that the network was trained for."""
    networks: list[ImplicitBody] = []

    # The file chooses a body, the network is loaded for that body, and it may need another: one with fingers, say.
    def network_body(file_body: BodyArrays) -> Body:
        networks.append(load_by_name_or_path(model, Body.of(file_body)))
        return networks[0].body

    subject = load_subject(path, reading, family=family_of(model), swap=network_body)
    return subject, networks[0]


def _fit_to_cloud(network: HipNet, cloud_path: str | Path, subject: Subject, row: int) -> HipNet:
    """Return the HIPNet of the person in a point cloud, who has one row's pose and translation."""
    body, poses, betas = subject.in_torch()
    pose = poses[row].float()
    shape = betas[row]

    cloud = read_scan(Path(cloud_path), need_normals=False)
    cloud = cloud._replace(vertices=cloud.vertices - subject.file.trans[row])
    # Against the body model's own mesh, a cloud in another unit or place is found out before the fit.
    body_vertices = body.pose(pose[None], shape).vertices[0].numpy()
    cloud, _ = check_and_orient(cloud_path, cloud, mesh_geometry(body_vertices, body.faces), "give it in metres")

    points = torch.from_numpy(cloud.vertices)
    normals = None if cloud.normals is None else torch.from_numpy(cloud.normals)
    return network.fit_subject(points, pose, shape if shape.numel() else None, normals)
