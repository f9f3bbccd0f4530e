"""A model beside its baseline on one test set."""

from dataclasses import dataclass
from typing import Any

from cloaf.evaluation.bootstrap import paired_differences
from cloaf.evaluation.poses import Estimates
from cloaf.evaluation.scoring import Outcome
from cloaf.evaluation.testset import TestSet


@dataclass(frozen=True)
class Comparison:
    """Two models' outcomes on the same people."""

    test_set: TestSet
    before: Outcome | None
    """The baseline's. A model that was trained from scratch has none."""
    after: Outcome

    @staticmethod
    def of(
        test_set: TestSet, before: Estimates | None, after: Estimates, repair: bool, shared: bool = False
    ) -> "Comparison":
        """Score both models' estimates, with their depth of collision. With `repair`, the second's are repaired too."""
        outcome_before = None if before is None else test_set.score(before, repair=False, depth=True, shared=shared)
        outcome_after = test_set.score(after, repair=repair, depth=True, shared=shared)
        return Comparison(test_set, outcome_before, outcome_after)

    def figures(self) -> dict[str, Any]:
        """Return both reports and their differences, as plain data."""
        figures = {"rendered": self.test_set.is_rendered, "before": None, "after": self.after.report, "differences": {}}
        if self.before is not None:
            sequences = self.test_set.truth().sequences
            figures["before"] = self.before.report
            figures |= paired_differences(self.before.per_person, self.after.per_person, sequences)
        return figures
