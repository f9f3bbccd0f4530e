"""Exports of repaired poses: animations in BVH and glTF, and before and after as a picture, a video or a web page."""
