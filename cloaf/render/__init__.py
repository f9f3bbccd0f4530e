"""Pictures, drawn in software."""
