"""Line charts as SVG."""

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

WIDTH, HEIGHT = 200, 120
LEFT, RIGHT, TOP, BOTTOM = 62, 194, 8, 100
"""The edges of the plotted area."""
MOST_POINTS = 200


def _thinned(values: Float[NDArray, " N"]) -> NDArray:
    """Return at most `MOST_POINTS` values, each the mean of a run of neighbours."""
    return np.array([run.mean() for run in np.array_split(values, min(len(values), MOST_POINTS))])


def _scaled(values: NDArray, start: float, end: float) -> NDArray:
    """Map the least value to `start` and the greatest to `end`. Equal values lie at `end`."""
    if np.ptp(values) == 0:
        return np.full(len(values), end)
    return start + (end - start) * (values - values.min()) / np.ptp(values)


def line_chart(steps: Float[NDArray, " N"], values: Float[NDArray, " N"]) -> str:
    """Return an `<svg>` of finite values against training steps. Both axes are labelled at their ends."""
    shown = _thinned(values)
    across = _scaled(_thinned(steps), LEFT, RIGHT)
    down = _scaled(shown, BOTTOM, TOP)
    points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(across, down, strict=True))

    labels = {(LEFT - 4, down[row] + 4, "end"): f"{shown[row]:.3g}" for row in (shown.argmin(), shown.argmax())}
    labels[RIGHT, HEIGHT - 5, "end"] = f"step {steps[-1]:.0f}"
    if len(steps) > 1:
        labels[LEFT, HEIGHT - 5, "start"] = f"{steps[0]:.0f}"
    texts = [f'<text x="{x}" y="{y:.1f}" text-anchor="{side}">{text}</text>' for (x, y, side), text in labels.items()]
    return (
        f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" font-size="12" fill="#556">'
        f'<path d="M{LEFT} {TOP}V{BOTTOM}H{RIGHT}" fill="none" stroke="#bbc"/>'
        f'<polyline points="{points}" fill="none" stroke="#2a62b8" stroke-width="1.5"/>'
        f'<circle cx="{across[-1]:.1f}" cy="{down[-1]:.1f}" r="2.5" fill="#2a62b8"/>'
        f"{''.join(texts)}</svg>"
    )
