"""What every `cloaf train` recipe shares: settings, the Lightning run, checkpoints and logs."""
