"""The settings of a repair, which the command line and Python share.

The flags take their defaults from here, so this module imports neither NumPy nor torch.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

from cloaf.collision import CREASE_M
from cloaf.errors import InputError
from cloaf.solver import DEPTH_WEIGHT, checked_depth_weight

Function = TypeVar("Function", bound=Callable[..., Any])
Start = Literal["auto", "previous", "jitter", "keyposes"]
FieldName = Literal["direct", "learned"]
MAX_GAP_MM = 30


@dataclass(frozen=True, kw_only=True)
class RepairSettings:
    """How to repair. `cloaf.untangle` and `cloaf.untangle_motion` take one, or any of its fields as keywords."""

    independent: bool = False
    """The rows are unrelated poses, and not a motion. `cloaf.untangle` always takes them so."""
    start: Start = "auto"
    """Where to look first for a clean pose to start from; the others are tried if it gives none. For unrelated poses
    `auto` means `jitter`. In a motion it means `previous`, and also leads a limb around the body where the input
    carries it straight through."""
    keyposes: Any = None
    """Axis-angle rows (K, D) to use in place of the 128 shipped ones, or a path to motions to choose them from."""
    restarts: int = 4
    """How often a limb that ends far from its target is sent in again from another side. 0 is about twice as
    fast on deep collisions, and moves them up to half as far again."""
    seed: int = 0
    """For the jitter."""
    smooth: float | Literal["auto"] = 0.0
    """First filter a motion over time. `auto` filters every joint, and in a file the translation, by the noise that it
    shows. A number filters the body's joints with a Gaussian this many frames wide (its sigma). Every frame that this
    changes counts as `fixed`."""
    together: bool = False
    """People who share a frame must not cross each other either. Their roots may then turn and move."""
    floor: float | Literal["auto"] | None = None
    """The height, in metres along the up axis, below which nothing may end; `auto` estimates it from the motion."""
    field: Any = "direct"
    """`direct`, `learned` for a network, or one from `cloaf.flow.load_field`. A learned field is integrated as a
    neural ODE on the poses' device, and gradients come back through it."""
    weights: Path | None = None
    """Of the `learned` field; by default the open body's."""
    solver: Literal["dopri5", "rk4", "euler"] = "dopri5"
    """For the `learned` field."""
    guarded: bool = True
    """False gives the paper's flow, with no contacts and no checked steps, for a learned field. Its end point is
    returned whether or not it is clean, and is labelled by the exact test."""
    crease: float = CREASE_M
    """Surfaces nearer than this many metres along the template's edges may fold into each other."""
    gap: float = 0.0
    """Millimetres to keep between surfaces that are not in a crease or in one hand, as cloth needs. A pose in which
    they are nearer counts as colliding."""
    fingers: bool = True
    """Whether fingers may turn, on SMPL-H and SMPL-X."""
    depth_weight: float = DEPTH_WEIGHT
    """With a `camera_translation`, what a squared move along the camera's ray costs, beside one across it. A lower
    weight keeps the picture better and moves limbs further in depth. 1 ignores the camera."""
    threads: int | None = None
    """By default `CLOAF_THREADS`, or every core. Results do not depend on it."""

    def __post_init__(self) -> None:
        if self.start not in get_args(Start):
            raise InputError(f"the start {self.start!r} is unknown; choose one of {', '.join(get_args(Start))}")
        if self.seed < 0 or self.restarts < 0:
            raise InputError(f"seed is {self.seed} and restarts is {self.restarts}; neither may be negative")
        if not 0 <= self.gap <= MAX_GAP_MM:
            raise InputError(f"the gap is {self.gap}; give between 0 and {MAX_GAP_MM} millimetres")
        checked_depth_weight(self.depth_weight)

        # The rest are settings that cannot go together.
        if self.independent and (self.smooth or self.start == "previous"):
            raise InputError("--smooth and `--start previous` need a motion, not --independent; change one of them")
        if self.in_scene and not self.guarded:
            raise InputError("--together and --floor need checked steps; leave out --unguarded")
        if self.field == "direct" and (not self.guarded or self.solver != "dopri5"):
            raise InputError("--unguarded and --solver need the learned field; pass `--field learned`, or drop them")

    @property
    def in_scene(self) -> bool:
        """Internal: whether the rows' places matter."""
        return self.together or self.floor is not None

    @property
    def gap_m(self) -> float:
        """Internal: the gap in metres."""
        return self.gap / 1000


def shows_settings(*names: str) -> Callable[[Function], Function]:
    """Show some fields of `RepairSettings`, with their defaults, in the signature of a function of `**options`.

    As parameters of its own, the function could not tell a keyword that was left out from one that was passed at its
    default, and only the second may override `settings`.
    """
    fields = inspect.signature(RepairSettings).parameters

    def decorate(function: Function) -> Function:
        """Return the function, with the fields put before `**options` in the signature that it reports."""
        signature = inspect.signature(function)
        *named, options = signature.parameters.values()
        shown = [*named, *(fields[name] for name in names), options]
        function.__signature__ = signature.replace(parameters=shown)  # type: ignore[attr-defined]
        return function

    return decorate
