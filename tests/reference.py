"""Slow twins of the product's geometry, built on smplx, libigl and SciPy."""

import igl
import igl.predicates
import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial.distance import cdist
from smplx.lbs import lbs
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode

from cloaf.occupancy.coap.parts import Partition


def smplx_skinning(body):
    """A function from float64 poses and betas to vertices and joints."""
    tables = [
        torch.tensor(table)
        for table in (
            body.template,
            body.shapedirs,
            body.posedirs.reshape(-1, body.posedirs.shape[2]).T,
            body.joint_regressor,
            body.parents,
            body.weights,
        )
    ]

    def skin(poses, betas=None):
        betas = torch.zeros(body.num_betas) if betas is None else betas
        poses = (
            poses
            if poses.shape[1] == 3 * body.num_joints
            else torch.nn.functional.pad(poses[:, :66], (0, 3 * body.num_joints - 66))
        )
        return lbs(betas.double().expand(len(poses), -1), poses.double(), *tables)

    return skin


def meeting(vertices, faces):
    """Every pair of faces that meet, creases included."""
    return igl.predicates.find_self_intersections(np.asarray(vertices, np.float64), faces)[1].reshape(-1, 2)


def between(body, one, other):
    """How many pairs of faces cross between two people's meshes."""
    pairs = meeting(np.r_[one, other], np.r_[body.faces, body.faces + len(one)])
    return int(((pairs < len(body.faces)).sum(1) == 1).sum())


class Referee:
    def __init__(self, body, crease=0.3):
        self.faces, self.crease, self.skin = body.faces, crease, smplx_skinning(body)
        edges = igl.edges(body.faces).astype(np.int32)
        count, piece = connected_components(igl.adjacency_matrix(body.faces))
        main = np.flatnonzero(piece == np.bincount(piece).argmax())
        for loose in (np.flatnonzero(piece == k) for k in range(count) if k != piece[main[0]]):
            gaps = cdist(body.template[loose], body.template[main])
            one, other = np.unravel_index(gaps.argmin(), gaps.shape)
            edges = np.r_[edges, np.int32([[loose[one], main[other]]])]
        lengths = np.linalg.norm(np.subtract(*body.template[edges.T]), axis=1)
        in_hand = np.isin(np.arange(body.num_joints), (20, 21))
        for joint in range(22, body.num_joints):
            in_hand[joint] = in_hand[body.parents[joint]]
        lengths *= (1 + 5 * body.weights[:, in_hand].sum(1))[edges].mean(1)
        self.graph = csr_array((lengths, tuple(edges.T)), (len(body.template),) * 2)

    def crossing_faces(self, vertices):
        pairs = self.faces[meeting(vertices, self.faces)]
        sources, rows = np.unique(pairs[:, 0], return_inverse=True)
        reach = (
            dijkstra(self.graph, False, sources, limit=self.crease) if len(sources) else np.zeros((0, len(vertices)))
        )
        return pairs[np.isinf(reach[rows.reshape(-1, 3, 1), pairs[:, 1, None]]).all((1, 2))]

    def meshes(self, poses, betas):
        for row, pose in enumerate(poses.detach()):
            yield self.skin(pose[None], betas if betas is None or betas.ndim == 1 else betas[row])[0][0].numpy()

    def crossings(self, poses, betas=None):
        return [len(self.crossing_faces(vertices)) for vertices in self.meshes(poses, betas)]

    def inside(self, poses, betas=None):
        counts = []
        for vertices in self.meshes(poses, betas):
            lifted = vertices + 1e-5 * igl.per_vertex_normals(vertices, self.faces)
            buried = np.flatnonzero(igl.winding_number(vertices, self.faces, lifted) > 0.5)
            patches = connected_components(self.graph[buried][:, buried], directed=False)[1]
            counts.append(int(np.isin(patches, patches[np.isin(buried, self.crossing_faces(vertices))]).sum()))
        return counts


def mean_moves(body, before, after, betas=None):
    """Each row's mean vertex move, in millimetres."""
    shapes = torch.zeros(len(before), 0) if betas is None else betas.expand(len(before), -1)
    chunks = zip(before.split(64), after.split(64), shapes.split(64), strict=True)
    return 1000 * torch.cat(
        [(body.pose(a, s).vertices - body.pose(b, s).vertices).norm(dim=-1).mean(1) for a, b, s in chunks]
    )


def every_part_at_every_point(state, network, points, pose):
    """COAP from its tensors by name, with no shortcut."""

    def layer(name, x):
        return functional.linear(x, state[f"{name}.weight"], state.get(f"{name}.bias"))

    def mlp(name, depth, skip, inputs):
        x = inputs
        for k in range(depth):
            x = layer(f"{name}.lin{k}", torch.cat([x, inputs], -1) / 2**0.5 if k == skip else x)
            x = functional.softplus(x, 100) if k < depth - 1 else x
        return x

    posed, partition, occupancies = network.body.pose(pose), Partition(network.body), []
    for part, joint in enumerate(partition.joints):
        vertices, local = (
            (x[0] - posed.joints[0, joint]) @ posed.orientations[0, joint] for x in (posed.vertices, points)
        )
        x = layer(
            "encoder.fc_pos",
            (vertices[network.cloud_corners[part]] * network.cloud_barycentric[part, ..., None]).sum(1),
        )
        for block in (f"encoder.block_{k}" for k in (0, 1, 3, 4)):
            x = layer(f"{block}.shortcut", x) + layer(f"{block}.fc_1", layer(f"{block}.fc_0", x.relu()).relu())
            x = x.amax(0) if block.endswith("4") else torch.cat([x, x.amax(0).expand_as(x)], 1)
        low, high = vertices[partition.of_vertex == part].aminmax(dim=0)
        inside = ((local - (low + high) / 2).abs() < 1.125 * (high - low) / 2).all(1, keepdim=True)
        code = torch.cat([state["k_one_hot"][part], layer("encoder.fc_c", x.relu())]).expand(len(local), -1)
        features = mlp("query_encoder", 4, 2, torch.cat([local, inside, code], 1))
        occupancies.append(torch.sigmoid(-mlp("decoder", 7, 3, torch.cat([local, features], 1))) * inside)
    return torch.cat(occupancies, 1).amax(1)


class KernelCount(TorchDispatchMode):
    """Counts the operations that would each launch a kernel on a GPU."""

    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += not operation.is_view
        return operation(*args, **(kwargs or {}))
