"""The exact self-intersection test, and near contacts.

Two triangles that meet are a *crossing* if they lie far apart along the template's surface. Nearer ones are the
*creases* that skinning makes at elbows, knees, armpits and the crotch. A pose with no crossing is *clean*.

`surface` clusters a body's triangles once. `posing` skins the clusters and fits their `boxes`, `search` finds the pairs
of triangles whose boxes overlap, and `triangles` decides each pair exactly. `collider` runs these steps for one body.
"""

CREASE_M = 0.3
"""Surfaces nearer than this along the template's edges may fold into each other, as skinning makes them."""
HAND_SCALE = 6.0
"""An edge on a hand counts this many times its length, because a hand's folds are that much smaller."""
