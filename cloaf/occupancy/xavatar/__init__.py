"""X-Avatar, one person's animatable shape and colour."""
