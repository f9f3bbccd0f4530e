"""Body models and their skinning, rotations, the record for rows of poses, and temporal filters."""
