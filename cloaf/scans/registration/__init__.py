"""Fitting a body to a multi-view capture, as in section 1 of X-Avatar's supplement, or to scans. Start at `frames`."""
