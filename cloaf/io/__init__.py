"""Reading files safely and writing them atomically.

A reader never runs a file's code, keeps to a stated limit on size, and turns any fault into an InputError.
"""
