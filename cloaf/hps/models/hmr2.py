"""HMR2.0 (Goel et al., 2023): a vision transformer and a transformer head, under the released tensor names."""

from functools import partial
from typing import Literal

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention

from cloaf.hps.regressor import (
    IMAGENET_MEAN,
    IMAGENET_STD,
    Normalisation,
    Prediction,
    Regressor,
    rotations_from_columns,
)
from cloaf.settings import Settings

HEAD_SIZE = 64
_Norm = partial(nn.LayerNorm, eps=1e-6)


class HMR2Settings(Settings):
    """The defaults are the released sizes."""

    kind: Literal["hmr2"] = "hmr2"
    width: int = Field(default=1280, ge=16, le=8192, multiple_of=16)
    depth: int = Field(default=32, ge=1, le=128)
    head_width: int = Field(default=1024, ge=1, le=8192)
    head_depth: int = Field(default=6, ge=1, le=64)


class _Backbone(nn.Module):
    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.patch_embed = nn.ModuleDict({"proj": nn.Conv2d(3, width, 16, 16, padding=2)})
        self.pos_embed = nn.Parameter(0.02 * torch.randn(1, 193, width))
        from timm.models.vision_transformer import Block  # slow to import

        blocks = (Block(width, 16, qkv_bias=True, norm_layer=_Norm) for _ in range(depth))
        self.blocks, self.last_norm = nn.Sequential(*blocks), _Norm(width)

    def forward(self, images: Tensor) -> Tensor:
        tokens = self.patch_embed["proj"](images).flatten(2).mT
        return self.last_norm(self.blocks(tokens + self.pos_embed[:, 1:] + self.pos_embed[:, :1]))


class _Attention(nn.Module):
    """Over the tokens themselves, or over a context of the given width."""

    def __init__(self, width: int, context: int | None = None) -> None:
        super().__init__()
        inner, self.crosses = 8 * HEAD_SIZE, context is not None
        if context is None:
            self.to_qkv = nn.Linear(width, 3 * inner, bias=False)
        else:
            self.to_q, self.to_kv = nn.Linear(width, inner, bias=False), nn.Linear(context, 2 * inner, bias=False)
        self.to_out = nn.Sequential(nn.Linear(inner, width))

    def forward(self, tokens: Tensor, context: Tensor) -> Tensor:
        parts = (
            (self.to_q(tokens), *self.to_kv(context).chunk(2, -1)) if self.crosses else self.to_qkv(tokens).chunk(3, -1)
        )
        query, key, value = (part.unflatten(-1, (-1, HEAD_SIZE)).transpose(1, 2) for part in parts)
        return self.to_out(scaled_dot_product_attention(query, key, value).transpose(1, 2).flatten(2))


class _FeedForward(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(width, width), nn.GELU(), nn.Identity(), nn.Linear(width, width))

    def forward(self, tokens: Tensor, context: Tensor) -> Tensor:
        return self.net(tokens)


class _Residual(nn.Module):
    def __init__(self, width: int, fn: nn.Module) -> None:
        super().__init__()
        self.norm, self.fn = nn.LayerNorm(width), fn

    def forward(self, tokens: Tensor, context: Tensor) -> Tensor:
        return tokens + self.fn(self.norm(tokens), context)


class _Decoder(nn.Module):
    def __init__(self, width: int, depth: int, context: int) -> None:
        super().__init__()
        self.to_token_embedding, self.pos_embedding = nn.Linear(1, width), nn.Parameter(torch.randn(1, 1, width))
        layers = nn.ModuleList(
            nn.ModuleList(
                _Residual(width, fn) for fn in (_Attention(width), _Attention(width, context), _FeedForward(width))
            )
            for _ in range(depth)
        )
        self.transformer = nn.ModuleDict({"layers": layers})

    def forward(self, context: Tensor) -> Tensor:
        token = self.to_token_embedding(context.new_zeros(len(context), 1, 1)) + self.pos_embedding
        for layer in self.transformer["layers"].children():
            for step in layer.children():
                token = step(token, context)
        return token[:, 0]


class _Head(nn.Module):
    def __init__(self, width: int, depth: int, context: int) -> None:
        super().__init__()
        self.transformer = _Decoder(width, depth, context)
        self.decpose, self.decshape, self.deccam = (nn.Linear(width, size) for size in (144, 10, 3))
        self.init_body_pose = nn.Buffer(torch.eye(3)[:2].repeat(24, 1, 1).reshape(1, 144))
        self.init_betas, self.init_cam = nn.Buffer(torch.zeros(1, 10)), nn.Buffer(torch.tensor([[0.9, 0.0, 0.0]]))

    def forward(self, context: Tensor) -> Prediction:
        token = self.transformer(context)
        columns = (self.decpose(token) + self.init_body_pose).unflatten(1, (24, 2, 3)).mT  # one after the other
        betas, camera = self.decshape(token) + self.init_betas, self.deccam(token) + self.init_cam
        return Prediction(rotations_from_columns(columns), betas, camera)


class HMR2(Regressor):
    image_size = 256
    focal_length = 5000 / 256
    visible_width = 0.75

    def __init__(self, settings: HMR2Settings) -> None:
        super().__init__()
        self.normalise = Normalisation(IMAGENET_MEAN, IMAGENET_STD)
        self.backbone = _Backbone(settings.width, settings.depth)
        self.smpl_head = _Head(settings.head_width, settings.head_depth, settings.width)

    def forward(self, images: Tensor) -> Prediction:
        return self.smpl_head(self.backbone(self.normalise(images[..., 32:-32])))
