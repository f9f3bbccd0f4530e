"""Strict meshes, in which no two triangles meet at all, not even in the creases that skinning makes."""
