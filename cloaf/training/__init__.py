"""What `cloaf train` runs.

A *recipe* is the typed settings of a config file. A *task* is the Lightning module that a recipe describes: a network,
its samples and its losses. A *run* is the training of one task, and the folder that holds its checkpoint and its logs.
"""
