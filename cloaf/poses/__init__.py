"""Pose files: reading anyone's, putting them on a body, and writing repaired poses back.

A *producer* is the tool or data set that wrote a file, and the *layout* is how it arranged its arrays. The *content*
is what `cloaf.io` loaded: arrays, lists and mappings. A *row* is one person in one frame.

`files.read_poses` turns a file into a `record.PoseFile`, `subjects.load_subject` puts that on a body model, and
`writing` stores the result.
"""
