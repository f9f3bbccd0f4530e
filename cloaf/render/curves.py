"""Line charts as SVG. Lengths are in the SVG's own units, with +y down."""

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

WIDTH = 200
HEIGHT = 120
# These are the edges of the plotted area.
LEFT = 62
RIGHT = 194
TOP = 8
BOTTOM = 100
MAX_POINTS = 200


def line_chart(steps: Float[NDArray, " N"], values: Float[NDArray, " N"]) -> str:
    """Return an `<svg>` of finite values against training steps. Both axes are labelled at their ends."""
    values = _downsample(values)
    xs = _rescale(_downsample(steps), LEFT, RIGHT)
    ys = _rescale(values, BOTTOM, TOP)
    points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))

    # Labels are keyed by their place, so that a constant curve gets one label and not two.
    labels = {(LEFT - 4, ys[row] + 4, "end"): f"{values[row]:.3g}" for row in (values.argmin(), values.argmax())}
    labels[RIGHT, HEIGHT - 5, "end"] = f"step {steps[-1]:.0f}"
    if len(steps) > 1:
        labels[LEFT, HEIGHT - 5, "start"] = f"{steps[0]:.0f}"
    texts = [f'<text x="{x}" y="{y:.1f}" text-anchor="{side}">{text}</text>' for (x, y, side), text in labels.items()]
    spoken = f"from {values[0]:.3g} to {values[-1]:.3g} at step {steps[-1]:.0f}"
    return (
        f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{spoken}" font-size="12" fill="#556">'
        f'<path d="M{LEFT} {TOP}V{BOTTOM}H{RIGHT}" fill="none" stroke="#bbc"/>'
        f'<polyline points="{points}" fill="none" stroke="#2a62b8" stroke-width="1.5"/>'
        f'<circle cx="{xs[-1]:.1f}" cy="{ys[-1]:.1f}" r="2.5" fill="#2a62b8"/>'
        f"{''.join(texts)}</svg>"
    )


def _downsample(values: Float[NDArray, " N"]) -> NDArray:
    """Return at most `MAX_POINTS` values, each the mean of a run of neighbours."""
    runs = np.array_split(values, min(len(values), MAX_POINTS))
    return np.array([run.mean() for run in runs])


def _rescale(values: NDArray, start: float, end: float) -> NDArray:
    """Return the values with the least mapped to `start` and the greatest to `end`. Equal values lie at `end`."""
    if np.ptp(values) == 0:
        return np.full(len(values), end)
    return start + (end - start) * (values - values.min()) / np.ptp(values)
