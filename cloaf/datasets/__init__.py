"""Datasets of people in images, indexed into HDF5, and the motions that rendered ones are made from."""
