"""Measuring estimated poses: their accuracy, how often they collide, and what a repair changes.

`metrics` defines the measures, and `protocols` the conventions under which each paper takes them. An `evaluator` poses
bodies under one of those. A `testset.TestSet` pairs a dataset's ground truth with a regressor's estimates, `mismatches`
checks that the two belong together, and `scoring` turns them into a report. `comparison` sets two models side by side,
for `tables` and `page` to show.

A figure is one number of a report, such as the MPJPE.
"""
