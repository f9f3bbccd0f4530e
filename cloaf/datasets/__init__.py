"""Datasets of people in images, and the motions that rendered ones are made from.

Each kind of dataset that a config can name is one module of `kinds`, which reads it into a table of `Records`.
`catalogue.open_dataset` returns that table with its images, as an `ImageDataset`. Training draws augmented `crops`
from a `mixing.Mixture` of such datasets.
"""
