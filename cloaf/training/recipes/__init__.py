"""One file for each thing that `cloaf train` trains."""
