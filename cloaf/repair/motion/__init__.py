"""Repairs over time.

A *span* is one person's rows in consecutive frames, and a *run* is a stretch of a span in which every frame collides.
Here a *frame* is a position in a span. Each run is tracked, corrected for drift, and given detours where it jumps.
"""
