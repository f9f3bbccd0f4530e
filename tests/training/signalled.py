"""`python -m tests.training.signalled WORDS` is `cloaf WORDS`, and is told to stop in the middle of a step.

STOP_STEP is the step, and STOP_RANK the process that sends SIGTERM. With STOP_GROUP, that goes to the whole process
group that `tests.training.processes.started` made for the command, and otherwise to the process itself.
"""

import os
import signal
import sys

from cloaf.cli.main import main
from cloaf.training.task import Task


def with_action(step, action, rank=0):
    """Return a `Task.training_step` that first calls `action` in the given step."""
    training_step = Task.training_step

    def acting_step(task, batch, index):
        if task.global_step + 1 == step and task.global_rank == rank:
            action()
        return training_step(task, batch, index)

    return acting_step


def terminate():
    if "STOP_GROUP" in os.environ:
        os.killpg(int(os.environ["OWN_PROCESS_GROUP"]), signal.SIGTERM)
    else:
        signal.raise_signal(signal.SIGTERM)


if __name__ == "__main__":
    Task.training_step = with_action(int(os.environ["STOP_STEP"]), terminate, int(os.environ.get("STOP_RANK", 0)))
    sys.exit(main())
