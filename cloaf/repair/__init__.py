"""The repair of poses, motions, scenes and meshes. Whatever it calls clean has passed the exact test."""
