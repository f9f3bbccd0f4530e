from cloaf.collision.inside_vertices import inside_vertices as buried_vertices  # noqa: F401  # OLD
