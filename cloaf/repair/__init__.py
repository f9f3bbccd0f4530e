"""The repair of poses, motions, scenes and meshes. Whatever it calls clean has passed the exact test.

A repair begins at a clean pose, its *start*, and takes the checked descent of `cloaf.solver` towards the colliding
input, its *target*. These words are used throughout the package:

- A *move* is the distance of a sample point of the skin from its place in the target.
- A *correction* is the rotation of each joint from the target to the repaired pose.
- A limb *collides* if it is to blame for a crossing, and is *free* if the descent may turn it.
- A *way out* is the side of an obstacle on which a limb ends. The start decides it, since a descent never crosses.

`untangle.py` and `meshes.py` hold the public functions. `repairer.py` repairs one pose, and `batch.py` many.
"""
