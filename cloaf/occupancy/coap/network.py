"""COAP: Compositional Articulated Occupancy of People (Mihajlovic et al., 2022), as its released code has it.

A body is cut into K parts. A PointNet encodes each posed part's point cloud, in the part's own frame. One decoder
gives a point's occupancy from that code, and the body's occupancy is the largest over the parts whose boxes hold it.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat
from torch import Tensor, nn

from cloaf.body.model import Body, PosedBody
from cloaf.body.per_device import without_autocast
from cloaf.body.skinning import identity
from cloaf.errors import InputError
from cloaf.occupancy.coap.anchors import ANCHOR_FEATURES, Anchors
from cloaf.occupancy.coap.layers import PointNet, SkipMLP
from cloaf.occupancy.coap.parts import Partition
from cloaf.occupancy.coap.posed_parts import Indices, PosedParts
from cloaf.occupancy.interface import OUTSIDE, ImplicitBody, QueryResult
from cloaf.settings import Settings

PROBES = 300
"""The self-intersection loss looks at so many points in each part's box, and at as many on its surface."""
DECODED_PER_CHUNK = 16384
ENCODED_PER_CHUNK = 32768


class CoapSizes(Settings):
    """COAP's architecture. The defaults are the released sizes."""

    cloud_points: int = Field(default=1000, ge=2, le=100_000, multiple_of=2)
    encoder_width: int = Field(default=128, ge=1, le=4096)
    code: int = Field(default=128, ge=1, le=4096)
    width: int = Field(default=256, ge=1, le=4096)
    query_depth: int = Field(default=4, ge=1, le=32)
    decoder_depth: int = Field(default=7, ge=1, le=32)
    box_scale: float = Field(default=1.125, ge=1)
    input_scale: PositiveFloat = 1.0
    """Local coordinates are multiplied by this, and the output by `output_scale`. Small networks learn sooner so."""
    output_scale: PositiveFloat = 1.0
    anchors: int = Field(default=0, ge=0, le=PROBES * 4)
    """Not in the paper: a query also sees the nearest few of so many points on its part's surface. See `Anchors`."""


class PartCodes(NamedTuple):
    """What the decoder knows of U posed parts."""

    parts: Int[Tensor, " U"]
    latents: Float[Tensor, "U C"]
    """Each part's one-hot index, followed by its shape code."""
    anchors: Float[Tensor, "U A 6"] | None


class Coap(ImplicitBody):
    """The occupancy of a body of any pose and shape, composed from its parts."""

    def __init__(self, body: Body, sizes: CoapSizes, released: bool = False, trained_on: Body | None = None) -> None:
        """With `released`, the loss ignores exactly the pairs of parts that the authors' code does.

        `trained_on` is the body that the weights were trained on, if that is another. It must have SMPL's 24 joints.
        """
        super().__init__(body)
        partition = Partition(body, smpl_parts=trained_on is not None)
        trained_partition = None if trained_on is None else Partition(trained_on)
        self.sizes = sizes
        self.num_parts = len(partition.joints)

        # Beside the code, a query has its coordinates, an inside-the-box flag, its part's one-hot and its anchors.
        other_inputs = 3 + 1 + self.num_parts + (ANCHOR_FEATURES if sizes.anchors else 0)
        if sizes.width <= other_inputs + sizes.code:
            raise InputError(
                f"COAP's width of {sizes.width} must exceed its code of {sizes.code} by over {other_inputs}; widen it"
            )
        self.encoder = PointNet(sizes.encoder_width, sizes.code)
        self.query_encoder = SkipMLP(other_inputs + sizes.code, sizes.code, sizes.width, sizes.query_depth, skip=2)
        self.decoder = SkipMLP(3 + sizes.code, 1, sizes.width, sizes.decoder_depth, skip=3)
        self.anchors = Anchors(partition, trained_partition, sizes.anchors) if sizes.anchors else None

        self.joints = _table(partition.joints)
        self.part_vertices = _table(partition.vertex_ids())
        self.part_of_face = _table(partition.of_face)

        # The authors draw the clouds afresh at each call. Fixed ones make the output a function of the input.
        half = sizes.cloud_points // 2
        tight = partition.sample_like(trained_partition, half, with_neighbours=False, seed=0)
        extended = partition.sample_like(trained_partition, half, with_neighbours=True, seed=1)
        self.cloud_corners = _table(np.concatenate([tight.corners, extended.corners], axis=1))
        self.cloud_barycentric = _table(np.concatenate([tight.shares, extended.shares], axis=1))

        probes = partition.sample(PROBES, with_neighbours=False, seed=2)
        self.probe_corners = _table(probes.corners)
        self.probe_barycentric = _table(probes.shares)
        self.must_stay_apart = _table(partition.must_stay_apart(probes, far_ends=not released))
        in_unit_cube = torch.quasirandom.SobolEngine(3).draw(PROBES + 1)[1:]  # The sequence starts at a corner.
        self.box_probes = _table(2 * in_unit_cube - 1)

    def posed(self, poses: Tensor, betas: Tensor | None) -> PosedParts:
        """Return the posed bodies, with each part's frame and tight box."""
        posed = self.body.pose(poses, betas)
        axes = posed.orientations[:, self.joints]
        origins = posed.joints[:, self.joints]
        with without_autocast(poses):
            # Only the six vertices that bound a part need a gradient, so they are found without one.
            with torch.no_grad():
                coordinates = axes.mT @ posed.vertices[:, self.part_vertices].mT
                extremes = torch.cat([coordinates.argmin(dim=-1), coordinates.argmax(dim=-1)], dim=-1)
                extreme_ids = self.part_vertices[torch.arange(self.num_parts)[:, None], extremes]
            extreme_vertices = posed.vertices[torch.arange(len(axes))[:, None, None], extreme_ids]
            local = (extreme_vertices - origins[:, :, None]) @ axes
            # Of the vertex that is extreme along an axis, the box takes the coordinate along that axis.
            low, high = local.unflatten(2, (2, 3)).diagonal(dim1=3, dim2=4).unbind(dim=2)
        return PosedParts(posed.vertices, axes, origins, centres=(low + high) / 2, half_sizes=(high - low) / 2)

    def in_box(
        self, posed: PosedParts, local: Float[Tensor, "M P 3"], rows: Indices, parts: Indices
    ) -> Bool[Tensor, "M P"]:
        """Return a mask of the points, given in their parts' frames, that lie in those parts' grown boxes."""
        half_sizes = self.sizes.box_scale * posed.half_sizes[rows, parts, None]
        offsets = local - posed.centres[rows, parts, None]
        return (offsets.abs() < half_sizes).all(dim=-1)

    def encode(self, posed: PosedParts, rows: Indices, parts: Indices) -> tuple[PartCodes, Indices]:
        """Return the codes of the distinct parts among M pairs of a body and a part, and the code of each pair."""
        distinct, code_ids = (rows * self.num_parts + parts).unique(return_inverse=True)
        codes = self._encode_each(posed, distinct // self.num_parts, distinct % self.num_parts)
        return codes, code_ids

    def _encode_each(self, posed: PosedParts, rows: Indices, parts: Indices) -> PartCodes:
        """Return a code for each pair of a body and a part."""
        with without_autocast(rows):
            clouds = posed.surface_points(rows, parts, self.cloud_corners, self.cloud_barycentric)
            clouds = self.sizes.input_scale * posed.to_local(clouds, rows, parts)
            anchors = None if self.anchors is None else self.anchors.on_parts(posed, rows, parts)
        chunks = clouds.split(max(1, ENCODED_PER_CHUNK // self.sizes.cloud_points))
        shape_codes = torch.cat([self.encoder(chunk) for chunk in chunks])
        one_hots = identity(self.num_parts, shape_codes)[parts]
        return PartCodes(parts, torch.cat([one_hots, shape_codes], dim=1), anchors)

    def decode(self, local: Float[Tensor, "M 3"], codes: PartCodes, code_ids: Indices) -> Float[Tensor, " M"]:
        """Return the logits of points that lie in their part's box, and are given in its frame."""
        chunks = zip(local.split(DECODED_PER_CHUNK), code_ids.split(DECODED_PER_CHUNK), strict=True)
        return torch.cat([self._decode_chunk(points, codes, ids, fixed_shapes=False) for points, ids in chunks])

    def _decode_chunk(self, local: Tensor, codes: PartCodes, code_ids: Tensor, fixed_shapes: bool) -> Tensor:
        """Return the logits (M,) of points (M, 3), all in one pass."""
        points = self.sizes.input_scale * local
        is_in_box = torch.ones_like(points[:, :1])
        inputs = [points, is_in_box, codes.latents.index_select(0, code_ids)]
        heights: Tensor | float = 0.0
        if self.anchors is not None:
            anchor_features, heights = self.anchors(local, codes.anchors, codes.parts, code_ids, fixed_shapes)
            inputs.append(anchor_features)
        features = self.query_encoder(torch.cat(inputs, dim=1))
        outputs = self.decoder(torch.cat([points, features], dim=1)).squeeze(1).to(local)
        # The released decoder is negative inside.
        return (-self.sizes.output_scale * outputs - heights).clamp_min(OUTSIDE)

    def logits_in_parts(
        self, posed: PosedBody, points: Float[Tensor, "N P 3"], parts: Int[Tensor, "N P"]
    ) -> Float[Tensor, "N P"]:
        """Return the logit of each point in a part of its own body, on whose surface it must nearly lie.

        Every part is encoded and no box is tested, so the shapes are fixed and nothing is read from the device.
        """
        num_parts = self.num_parts
        axes = posed.orientations.index_select(1, self.joints)
        origins = posed.joints.index_select(1, self.joints)
        frames = PosedParts(posed.vertices, axes, origins, origins, origins)  # The boxes are not read.
        every_part = torch.arange(len(points) * num_parts, device=points.device)
        codes = self._encode_each(frames, every_part // num_parts, every_part % num_parts)
        code_ids = (every_part[::num_parts, None] + parts).flatten()
        local = frames.to_local(points.reshape(-1, 1, 3), code_ids // num_parts, parts.flatten())
        return self._decode_chunk(local.squeeze(1), codes, code_ids, fixed_shapes=True).view_as(parts)

    def query(self, points: Float[Tensor, "N P 3"], posed: PosedParts) -> QueryResult:
        """Return each point's largest logit over the parts, and that part's joint.

        Only the parts whose box holds a point are encoded, and the decoder sees only those points.
        """
        num_bodies, num_points = points.shape[:2]
        with without_autocast(points):
            rows, columns, parts = self._points_in_boxes(points, posed).T
            point_ids = rows * num_points + columns
            boxed_points = points.flatten(0, 1).index_select(0, point_ids)
            frames = rows * self.num_parts + parts
            offsets = boxed_points - posed.origins.flatten(0, 1).index_select(0, frames)
            axes = posed.axes.flatten(0, 1).index_select(0, frames)
            local = (offsets[..., None] * axes).sum(dim=1)
        codes, code_ids = self.encode(posed, rows, parts)
        part_logits = self.decode(local, codes, code_ids)

        logits = part_logits.new_full((num_bodies * num_points,), OUTSIDE)
        logits = logits.scatter_reduce(0, point_ids, part_logits, "amax")
        is_largest = part_logits >= logits[point_ids]
        joints = point_ids.new_zeros(num_bodies * num_points)
        joints = joints.index_put((point_ids[is_largest],), self.joints[parts[is_largest]])
        return QueryResult(logits.view(num_bodies, num_points), joints.view(num_bodies, num_points))

    @torch.no_grad()
    def _points_in_boxes(self, points: Float[Tensor, "N P 3"], posed: PosedParts) -> Int[Tensor, "M 3"]:
        """Return a body, a point and a part for each point that lies in a part's box."""
        rows = torch.arange(len(points), device=points.device)
        triples = []
        for part in range(self.num_parts):  # One part at a time takes a K-th of the memory.
            parts = torch.full_like(rows, part)
            local = posed.to_local(points, rows, parts)
            pairs = self.in_box(posed, local, rows, parts).nonzero()
            triples.append(torch.cat([pairs, torch.full_like(pairs[:, :1], part)], dim=1))
        return torch.cat(triples)


def _table(values: NDArray | Tensor) -> Tensor:
    """Return a buffer that follows from the body, and so is not stored with the weights."""
    table = torch.as_tensor(values)
    if table.is_floating_point():
        table = table.float()
    return nn.Buffer(table, persistent=False)
