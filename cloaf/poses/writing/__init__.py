"""Writing poses, as cloaf's npz or back into the layout that they were read from."""
