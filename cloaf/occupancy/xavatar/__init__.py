"""X-Avatar."""
