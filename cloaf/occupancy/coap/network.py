"""COAP: Compositional Articulated Occupancy of People (Mihajlovic et al., 2022), as its released code has it."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from pydantic import Field, PositiveFloat
from torch import Tensor, nn

from cloaf.body.model import Body, PosedBody
from cloaf.body.per_device import without_autocast
from cloaf.body.skinning import identity
from cloaf.errors import InputError
from cloaf.occupancy.coap.anchors import FEATURES, Anchors
from cloaf.occupancy.coap.parts import Partition
from cloaf.occupancy.interface import OUTSIDE, Answer, ImplicitBody
from cloaf.occupancy.layers import PointNet, SkipMLP
from cloaf.settings import Settings

PROBES = 300
"""Points in each part's box, and as many on its surface, at which the self-intersection loss looks."""
CHUNK, CLOUD_CHUNK = 16384, 32768
"""How many points are decoded at once, and how many encoded."""


class CoapSizes(Settings):
    """The defaults are the released sizes."""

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


class Parts(NamedTuple):
    """A batch of posed bodies, part by part. A part's frame is its joint's."""

    vertices: Float[Tensor, "N V 3"]
    axes: Float[Tensor, "N K 3 3"]
    origins: Float[Tensor, "N K 3"]
    centres: Float[Tensor, "N K 3"]
    """Of the tight boxes, in the parts' frames."""
    halves: Float[Tensor, "N K 3"]

    def to_local(self, points: Tensor, rows: Tensor, parts: Tensor) -> Tensor:
        """World points (M, P, 3) in the frames of parts (M,) of bodies (M,)."""
        frames = rows * self.axes.shape[1] + parts
        origins = self.origins.flatten(0, 1).index_select(0, frames)
        axes = self.axes.flatten(0, 1).index_select(0, frames)
        return torch.bmm(points - origins[:, None], axes)

    def to_world(self, points: Tensor, rows: Tensor, parts: Tensor) -> Tensor:
        return points @ self.axes[rows, parts].mT + self.origins[rows, parts, None]


class Codes(NamedTuple):
    """Of some posed parts."""

    parts: Int[Tensor, " U"]
    shapes: Float[Tensor, "U C"]
    """The one-hot and shape codes."""
    anchors: Float[Tensor, "U A 6"] | None


class Coap(ImplicitBody):
    def __init__(self, body: Body, sizes: CoapSizes, released: bool = False, like: Body | None = None) -> None:
        """With `released`, the loss ignores exactly the pairs of parts that the authors' code does.

        `like` is the body that the weights were trained on, if it is another; it must have SMPL's 24 joints.
        """
        super().__init__(body)
        partition, self.sizes = Partition(body, smpl_parts=like is not None), sizes
        self.count = len(partition.joints)
        if sizes.width <= (extra := 4 + self.count + FEATURES * bool(sizes.anchors)) + sizes.code:
            raise InputError(
                f"COAP's width of {sizes.width} must exceed its code of {sizes.code} by over {extra}; widen it"
            )
        self.encoder = PointNet(sizes.encoder_width, sizes.code)
        nearby = FEATURES * bool(sizes.anchors)
        self.query_encoder = SkipMLP(
            4 + self.count + sizes.code + nearby, sizes.code, sizes.width, sizes.query_depth, skip=2
        )
        self.decoder = SkipMLP(3 + sizes.code, 1, sizes.width, sizes.decoder_depth, skip=3)

        # The authors draw the clouds afresh at each call. Fixed ones make the output a function of the input.
        sample = partition.spots if like is None else partial(partition.spots_like, Partition(like))
        halves = [sample(sizes.cloud_points // 2, bool(wide), seed=wide) for wide in (0, 1)]
        self.anchors = (
            Anchors(partition, None if like is None else Partition(like), sizes.anchors) if sizes.anchors else None
        )
        probes = partition.spots(PROBES, False, seed=2)
        apart = partition.apart(probes, far_ends=not released)

        def table(values: np.ndarray | Tensor) -> Tensor:
            values = torch.as_tensor(values)
            return nn.Buffer(values.float() if values.is_floating_point() else values, persistent=False)

        self.joints, self.members, self.apart = table(partition.joints), table(partition.members()), table(apart)
        self.cloud_corners, self.cloud_shares = (table(np.concatenate(pair, 1)) for pair in zip(*halves, strict=True))
        self.probe_corners, self.probe_shares = table(probes.corners), table(probes.shares)
        self.part_of_face = table(partition.of_face)
        self.box_probes = table(2 * torch.quasirandom.SobolEngine(3).draw(PROBES + 1)[1:] - 1)

    def posed(self, poses: Tensor, betas: Tensor | None) -> Parts:
        posed = self.body.pose(poses, betas)
        axes, origins = posed.orientations[:, self.joints], posed.joints[:, self.joints]
        with without_autocast(poses):
            with torch.no_grad():  # only the extreme vertices need a gradient
                along = axes.mT @ posed.vertices[:, self.members].mT
                extremes = self.members[
                    torch.arange(self.count)[:, None], torch.cat([along.argmin(-1), along.argmax(-1)], -1)
                ]
            corners = posed.vertices[torch.arange(len(axes))[:, None, None], extremes]
            low, high = ((corners - origins[:, :, None]) @ axes).unflatten(2, (2, 3)).diagonal(dim1=3, dim2=4).unbind(2)
        return Parts(posed.vertices, axes, origins, (low + high) / 2, (high - low) / 2)

    def on_surface(self, posed: Parts, rows: Tensor, parts: Tensor, corners: Tensor, shares: Tensor) -> Tensor:
        """A table's points (M, S, 3) on parts (M,) of bodies (M,), in the world."""
        flat = (rows[:, None, None] * posed.vertices.shape[1] + corners[parts]).flatten()
        points = posed.vertices.flatten(0, 1).index_select(0, flat).view(len(rows), corners.shape[1], 3, 3)
        return (points * shares[parts][..., None]).sum(2)

    def in_box(self, posed: Parts, local: Tensor, rows: Tensor, parts: Tensor) -> Bool[Tensor, "M P"]:
        reach = self.sizes.box_scale * posed.halves[rows, parts, None]
        return ((local - posed.centres[rows, parts, None]).abs() < reach).all(-1)

    def codes(self, posed: Parts, rows: Tensor, parts: Tensor) -> tuple[Codes, Tensor]:
        """Return the codes of the distinct parts among parts (M,) of bodies (M,), and each entry's index."""
        needed, which = (rows * self.count + parts).unique(return_inverse=True)
        return self._encode(posed, needed // self.count, needed % self.count), which

    def _encode(self, posed: Parts, rows: Tensor, parts: Tensor) -> Codes:
        with without_autocast(rows):
            clouds = self.on_surface(posed, rows, parts, self.cloud_corners, self.cloud_shares)
            clouds = self.sizes.input_scale * posed.to_local(clouds, rows, parts)
            anchors = None
            if self.anchors is not None:
                anchors = self.anchors.placed(posed.vertices, posed.origins, posed.axes, rows, parts)
        chunks = clouds.split(max(1, CLOUD_CHUNK // self.sizes.cloud_points))
        codes = torch.cat([self.encoder(chunk) for chunk in chunks])
        one_hots = identity(self.count, codes)[parts]
        return Codes(parts, torch.cat([one_hots, codes], 1), anchors)

    def decode(self, local: Float[Tensor, "M 3"], codes: Codes, which: Tensor) -> Float[Tensor, " M"]:
        """Return the logits of points that lie in their part's box."""
        chunks = zip(local.split(CHUNK), which.split(CHUNK), strict=True)
        return torch.cat([self._decode(points, codes, indices, fixed_shapes=False) for points, indices in chunks])

    def _decode(self, local: Tensor, codes: Codes, which: Tensor, fixed_shapes: bool) -> Float[Tensor, " M"]:
        points = self.sizes.input_scale * local
        inputs = [points, torch.ones_like(points[:, :1]), codes.shapes.index_select(0, which)]
        heights: Tensor | float = 0.0
        if self.anchors is not None:
            nearby, heights = self.anchors(local, codes.anchors, codes.parts, which, fixed_shapes)
            inputs.append(nearby)
        features = self.query_encoder(torch.cat(inputs, 1))
        outputs = self.decoder(torch.cat([points, features], 1)).squeeze(1).to(local)
        return (-self.sizes.output_scale * outputs - heights).clamp_min(OUTSIDE)

    def logits_in_parts(
        self, posed: PosedBody, points: Float[Tensor, "N P 3"], parts: Int[Tensor, "N P"]
    ) -> Float[Tensor, "N P"]:
        """Return the logit of each point in a part of its own body, on whose surface it must nearly lie.

        Every part is encoded and no box is tested, so the shapes are fixed and nothing is read from the device.
        """
        num_bodies = len(points)
        axes = posed.orientations.index_select(1, self.joints)
        origins = posed.joints.index_select(1, self.joints)
        frames = Parts(posed.vertices, axes, origins, centres=origins, halves=origins)  # The boxes are not read.
        every = torch.arange(num_bodies * self.count, device=points.device)
        codes = self._encode(frames, every // self.count, every % self.count)
        which = (every[:: self.count, None] + parts).flatten()
        local = frames.to_local(points.reshape(-1, 1, 3), which // self.count, parts.flatten())
        return self._decode(local.squeeze(1), codes, which, fixed_shapes=True).view_as(parts)

    def query(self, points: Tensor, posed: Parts) -> Answer:
        """Only the parts whose box holds a point are encoded, and the decoder sees only those points."""
        count, size = points.shape[:2]
        with without_autocast(points):
            found = []
            for part in range(self.count):
                every = torch.arange(count, device=points.device)
                same = torch.full((count,), part, device=points.device)
                with torch.no_grad():
                    hits = self.in_box(posed, posed.to_local(points, every, same), every, same).nonzero()
                found.append(torch.cat([hits, torch.full_like(hits[:, :1], part)], 1))
            rows, columns, parts = torch.cat(found).T
            flat, frame = rows * size + columns, rows * self.count + parts
            offsets = points.flatten(0, 1).index_select(0, flat) - posed.origins.flatten(0, 1).index_select(0, frame)
            local = (offsets[..., None] * posed.axes.flatten(0, 1).index_select(0, frame)).sum(1)
        logits = self.decode(local, *self.codes(posed, rows, parts))
        best = logits.new_full((count * size,), OUTSIDE).scatter_reduce(0, flat, logits, "amax")
        winners = logits >= best[flat]
        joints = flat.new_zeros(count * size).index_put((flat[winners],), self.joints[parts[winners]])
        return Answer(best.view(count, size), joints.view(count, size))
