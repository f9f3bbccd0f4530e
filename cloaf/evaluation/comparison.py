"""A model beside its baseline on one test set."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from cloaf.evaluation.bootstrap import differences_of
from cloaf.evaluation.scoring import Estimates, Outcome
from cloaf.evaluation.testset import TestSet


@dataclass(frozen=True)
class Comparison:
    """Two models' outcomes on the same people. A model that was trained from scratch has no `before`."""

    test_set: TestSet
    before: Outcome | None
    after: Outcome

    @staticmethod
    def of(tests: TestSet, before: Estimates | None, after: Estimates, repair: bool) -> "Comparison":
        """Score both models' estimates, with their depth of collision. With `repair`, the second's are repaired too."""
        outcome_before = None if before is None else tests.score(before, repair=False, depth=True)
        return Comparison(tests, outcome_before, tests.score(after, repair, depth=True))

    tests = property(lambda self: self.test_set)  # OLD

    def figures(self) -> dict[str, Any]:
        """Return both reports and their differences, as plain data."""
        figures = {"rendered": self.test_set.is_rendered, "before": None, "after": self.after.report, "differences": {}}
        if self.before is not None:
            figures["before"] = self.before.report
            figures |= differences_of(self.before.per_person, self.after.per_person, self.test_set.truth().sequences)
        return figures

    def largest(self, values: Float[NDArray, " N"], count: int) -> list[int]:
        """Return up to `count` rows with the largest positive values. Each track gives at most one."""
        tracks = self.test_set.truth().tracks
        order = np.argsort(-np.nan_to_num(values), kind="stable")
        order = order[values[order] > 0]
        _, first_of_track = np.unique(tracks[order], return_index=True)
        return order[np.sort(first_of_track)][:count].tolist()
