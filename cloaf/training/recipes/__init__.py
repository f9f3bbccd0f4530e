"""One file for each network that `cloaf train` trains, with its recipe and its task."""
