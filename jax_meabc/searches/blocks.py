"""The sizes of rounds and blocks.

A round is the points that are evaluated at once, and its size is the width. A block is the points
that a search proposes at once: one round, or several if rounds are too narrow to rank.
"""

import math

from jax_meabc.evaluation.task import Task
from jax_meabc.model.kinds import MAY_BE_CONTINUOUS
from jax_meabc.model.problem import Problem

EVALS_PER_CYCLE = 76  # about the 75 of a cycle of MeABC, so that `patience` means the same
MIN_BLOCK_SIZE = 8  # near CMA-ES's default population for a few variables


def block_size_for(width: int) -> int:
    """Return the least multiple of `width` that is large enough for a block."""
    return width * math.ceil(MIN_BLOCK_SIZE / width)


def least_width(num_continuous: int) -> int:
    """Return the rows for a point, a finite difference in each variable, and two more steps."""
    return max(num_continuous + 3, MIN_BLOCK_SIZE)


def width_for(chosen: int | None, num_continuous: int) -> int:
    """Return the width that the algorithm has `chosen`, or else the default.

    The default is `least_width`, widened until whole rounds fill a cycle, but never more than half
    a cycle.
    """
    if chosen is not None:
        return chosen
    rounds_per_cycle = max(EVALS_PER_CYCLE // least_width(num_continuous), 2)
    return EVALS_PER_CYCLE // rounds_per_cycle


def round_width_for(chosen: int | None, problem: Problem) -> int:
    """Return the number of points in each round of the problem."""
    return width_for(chosen, problem._kinds.count(*MAY_BE_CONTINUOUS))


def round_width(task: Task) -> int:
    """Return the number of points in each round of the task."""
    return round_width_for(task.width, task.problem)


def block_size(task: Task) -> int:
    """Return the number of points in each block of the task."""
    return block_size_for(round_width(task))
