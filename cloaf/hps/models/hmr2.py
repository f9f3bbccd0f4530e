"""HMR2.0 (Goel et al., 2023): a vision transformer, and a transformer decoder as its head.

The modules are nested and named as the released checkpoint's tensors are, even where a flatter layout would do.
"""

from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from jaxtyping import Float
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention
from torch.utils.checkpoint import checkpoint

from cloaf.hps.models.layers import (
    CAMERA_SIZE,
    IMAGENET_MEAN,
    IMAGENET_STD,
    INITIAL_CAMERA,
    NUM_BETAS,
    NUM_JOINTS,
    Normalisation,
    middle_columns,
    rot6d_to_rotmat,
)
from cloaf.hps.regressor import Prediction, Regressor
from cloaf.settings import Settings

IMAGE_SIZE = 256
PATCH_SIZE = 16
NUM_PATCHES = 16 * 12
BACKBONE_HEADS = 16
DECODER_HEADS = 8
DECODER_HEAD_SIZE = 64
ATTENTION_WIDTH = DECODER_HEADS * DECODER_HEAD_SIZE


class TransformerSettings(Settings):
    """The sizes of HMR2.0's backbone and head. The defaults are the released ones."""

    width: int = Field(default=1280, ge=16, le=8192, multiple_of=BACKBONE_HEADS)
    depth: int = Field(default=32, ge=1, le=128)
    head_width: int = Field(default=1024, ge=1, le=8192)
    head_depth: int = Field(default=6, ge=1, le=64)
    drop_path: float = Field(default=0.55, ge=0, lt=1)
    """The stochastic depth of the backbone's last block in training. It rises linearly from 0 in the first."""


class HMR2Settings(TransformerSettings):
    """The sizes of an `HMR2`."""

    kind: Literal["hmr2"] = "hmr2"


class HMR2(Regressor):
    """The whole network, from a crop of 256 pixels."""

    image_size = IMAGE_SIZE
    focal_length = 5000 / IMAGE_SIZE
    visible_width = 0.75
    channels_last = True

    def __init__(self, settings: HMR2Settings) -> None:
        super().__init__()
        self.normalise = Normalisation(IMAGENET_MEAN, IMAGENET_STD)
        self.backbone = VisionTransformer(settings)
        self.smpl_head = SmplHead(settings, query_size=1)

    def forward(self, images: Float[Tensor, "N 3 256 256"]) -> Prediction:
        """Return the prediction for RGB crops in [0, 1]."""
        image_tokens = self.backbone(self.normalise(middle_columns(images)))
        # The released model embeds a zero, so its query is the same for every image.
        return self.smpl_head(image_tokens.new_zeros(len(images), 1), image_tokens)


class VisionTransformer(nn.Module):
    """ViTPose's backbone, which has no class token."""

    def __init__(self, settings: TransformerSettings) -> None:
        from timm.models.vision_transformer import Block  # It is slow to import.

        super().__init__()
        width = settings.width
        layer_norm: Any = partial(nn.LayerNorm, eps=1e-6)
        projection = nn.Conv2d(3, width, kernel_size=PATCH_SIZE, stride=PATCH_SIZE, padding=2)
        self.patch_embed = nn.ModuleDict({"proj": projection})
        self.pos_embed = nn.Parameter(0.02 * torch.randn(1, 1 + NUM_PATCHES, width))
        self.blocks = nn.ModuleList(
            Block(width, BACKBONE_HEADS, qkv_bias=True, drop_path=drop_path, norm_layer=layer_norm)
            for drop_path in np.linspace(0, settings.drop_path, settings.depth).tolist()
        )
        self.last_norm = layer_norm(width)
        self.grad_checkpointing = False

    def set_grad_checkpointing(self, enable: bool = True) -> None:
        """Keep only each block's input for the backward pass, as timm's method of this name does."""
        self.grad_checkpointing = enable

    def forward(self, images: Float[Tensor, "N 3 256 192"]) -> Float[Tensor, "N 192 C"]:
        """Return a token for each patch."""
        tokens = self.patch_embed["proj"](images).flatten(2).mT
        # The released code adds the class token's embedding to every patch.
        tokens = tokens + self.pos_embed[:, 1:] + self.pos_embed[:, :1]
        recomputes = self.grad_checkpointing and torch.is_grad_enabled()
        for block in self.blocks:
            # `checkpoint` restores the random state, so a block drops the same paths when it runs again.
            tokens = checkpoint(block, tokens, use_reentrant=False) if recomputes else block(tokens)
        return self.last_norm(tokens)


class SmplHead(nn.Module):
    """Reads the pose, the shape and the camera from the decoder's token, as offsets from their means."""

    def __init__(
        self, settings: TransformerSettings, query_size: int, num_joints: int = NUM_JOINTS, num_betas: int = NUM_BETAS
    ) -> None:
        super().__init__()
        width = settings.head_width
        self.transformer = _Decoder(width, settings.head_depth, query_size, context_width=settings.width)
        self.decpose = nn.Linear(width, 6 * num_joints)
        self.decshape = nn.Linear(width, num_betas)
        self.deccam = nn.Linear(width, CAMERA_SIZE)
        self.init_body_pose = nn.Buffer(torch.eye(3)[:2].flatten().repeat(1, num_joints))
        self.init_betas = nn.Buffer(torch.zeros(1, num_betas))
        self.init_cam = nn.Buffer(torch.tensor([INITIAL_CAMERA]))

    def forward(self, query: Float[Tensor, "N Q"], image_tokens: Float[Tensor, "N T C"]) -> Prediction:
        """Return the prediction for a query and the backbone's tokens."""
        return self.read_out(self.transformer(query, image_tokens))

    def read_out(self, token: Float[Tensor, "N W"]) -> Prediction:
        """Return the prediction that the decoder's token holds."""
        rotations = rotations_from_columns(self.decpose(token) + self.init_body_pose)
        betas = self.decshape(token) + self.init_betas
        camera = self.deccam(token) + self.init_cam
        return Prediction(rotations, betas, camera)


def rotations_from_columns(pose_6d: Float[Tensor, "N D"]) -> Float[Tensor, "N J 3 3"]:
    """Return the rotations for HMR2.0's 6D form, which lists two columns in turn where SPIN's interleaves them."""
    return rot6d_to_rotmat(pose_6d.unflatten(1, (-1, 2, 3)).mT)


class _Decoder(nn.Module):
    """A transformer decoder with a single query token, which attends to the image's tokens as its context."""

    def __init__(self, width: int, depth: int, query_size: int, context_width: int) -> None:
        super().__init__()
        self.to_token_embedding = nn.Linear(query_size, width)
        self.pos_embedding = nn.Parameter(torch.randn(1, 1, width))
        layers = nn.ModuleList()
        for _ in range(depth):
            sublayers = [_SelfAttention(width), _CrossAttention(width, context_width), _FeedForward(width)]
            layers.append(nn.ModuleList(_PreNormResidual(width, sublayer) for sublayer in sublayers))
        self.transformer = nn.ModuleDict({"layers": layers})

    def forward(self, query: Float[Tensor, "N Q"], context: Float[Tensor, "N T C"]) -> Float[Tensor, "N W"]:
        """Return the query's token after the last layer."""
        token = self.to_token_embedding(query[:, None]) + self.pos_embedding
        for layer in self.transformer["layers"].children():
            for sublayer in layer.children():
                token = sublayer(token, context)
        return token[:, 0]


class _PreNormResidual(nn.Module):
    """Adds a sublayer's output to its input. Every sublayer takes the context, and only cross-attention reads it."""

    def __init__(self, width: int, sublayer: nn.Module) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.fn = sublayer

    def forward(self, tokens: Tensor, context: Tensor) -> Tensor:
        return tokens + self.fn(self.norm(tokens), context)


class _SelfAttention(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.to_qkv = nn.Linear(width, 3 * ATTENTION_WIDTH, bias=False)
        self.to_out = nn.Sequential(nn.Linear(ATTENTION_WIDTH, width))

    def forward(self, tokens: Tensor, context: Tensor) -> Tensor:
        queries, keys, values = self.to_qkv(tokens).chunk(3, dim=-1)
        return self.to_out(_multi_head_attention(queries, keys, values))


class _CrossAttention(nn.Module):
    def __init__(self, width: int, context_width: int) -> None:
        super().__init__()
        self.to_q = nn.Linear(width, ATTENTION_WIDTH, bias=False)
        self.to_kv = nn.Linear(context_width, 2 * ATTENTION_WIDTH, bias=False)
        self.to_out = nn.Sequential(nn.Linear(ATTENTION_WIDTH, width))

    def forward(self, tokens: Tensor, context: Tensor) -> Tensor:
        queries = self.to_q(tokens)
        keys, values = self.to_kv(context).chunk(2, dim=-1)
        return self.to_out(_multi_head_attention(queries, keys, values))


class _FeedForward(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        # The identity stands where the released model has a dropout, so that the last layer keeps its index.
        self.net = nn.Sequential(nn.Linear(width, width), nn.GELU(), nn.Identity(), nn.Linear(width, width))

    def forward(self, tokens: Tensor, context: Tensor) -> Tensor:
        return self.net(tokens)


def _multi_head_attention(
    queries: Float[Tensor, "N Q A"], keys: Float[Tensor, "N T A"], values: Float[Tensor, "N T A"]
) -> Float[Tensor, "N Q A"]:
    """Return what each query gathers from the values, with the heads side by side."""

    def split_heads(tokens: Tensor) -> Tensor:
        return tokens.unflatten(-1, (DECODER_HEADS, DECODER_HEAD_SIZE)).transpose(1, 2)

    attended = scaled_dot_product_attention(split_heads(queries), split_heads(keys), split_heads(values))
    return attended.transpose(1, 2).flatten(2)
