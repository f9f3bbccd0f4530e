"""Repairs among other people, and on a floor.

A *group* is the people of one frame who are near each other. With the floor, they are joined into one mesh and one
skeleton, so that the descent which repairs a body repairs them too. Each person hangs from a *slider*: a joint that
comes just before their pelvis, and that moves them without turning them (see `cloaf.body.rig.SLIDE_M`).
"""
