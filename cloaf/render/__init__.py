"""Pictures, drawn in software."""

MANNEQUINS = (
    (130, 170, 230),
    (110, 205, 160),
    (180, 150, 235),
    (95, 205, 220),
    (150, 165, 185),
    (165, 215, 95),
    (105, 120, 225),
    (215, 130, 230),
)
"""Bodies are drawn in these, one for each track. None is a skin tone, or the red that marks a collision."""
