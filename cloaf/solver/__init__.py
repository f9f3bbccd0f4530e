"""One checked descent: from a clean pose towards a goal, through clean poses only."""
