"""From photos and videos to bodies: finding people, fitting, tracking and pseudo-labels. Start at `pipeline`.

A *box* is a square crop, given as its centre's x and y and its side, in pixels. A *track* is one person through the
frames of a video. Camera space has +x right, +y down and +z away, in metres.
"""
