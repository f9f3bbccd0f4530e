"""Pictures, drawn in software. Colours are RGB in [0, 255], and the size of a picture is (width, height) in pixels."""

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
"""The colours of bodies, one for each track. None of them is a skin tone, or the red that marks a collision."""
