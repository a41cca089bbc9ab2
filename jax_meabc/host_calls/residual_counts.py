"""Keep a `host` function from winning a fit by returning fewer residuals.

An ODE solver that stops at an event returns a short vector, whose sum of squares is small for no
good reason. A short vector with a large sum, such as one penalty term, is harmless, and passes.
"""

import math
from typing import NamedTuple


class CountedResiduals(NamedTuple):
    """The outcome of a least-squares objective at one point.

    Attributes:
        length: The number of residuals, masked ones apart.
        value: Their sum of squares, which is finite.
    """

    length: int
    value: float


class ResidualCounts:
    """The best fit among those with the most residuals, for each data set."""

    def __init__(self) -> None:
        self._longest: dict[bytes, CountedResiduals] = {}

    def review(self, data_hash: bytes, fits: dict[int, CountedResiduals]) -> tuple[list[int], bool]:
        """Take in a block's fits, by row, to the data set with the hash `data_hash`.

        Returns:
            The rows that would win by being short, and whether an earlier block had such a row,
            which only this block's longer fits reveal.
        """
        earlier = self._longest.get(data_hash)
        known = [*fits.values(), *([earlier] if earlier else [])]
        length = max([1, *(fit.length for fit in known)])
        value = min((fit.value for fit in known if fit.length == length), default=math.inf)
        self._longest[data_hash] = CountedResiduals(length, value)

        def wins_by_being_short(fit: CountedResiduals) -> bool:
            return fit.length < length and fit.value < value

        rows = [row for row in sorted(fits) if wins_by_being_short(fits[row])]
        return rows, earlier is not None and wins_by_being_short(earlier)

    def make_error(self, data_hash: bytes) -> ValueError:
        """Return the error for a short fit to that data set."""
        return ValueError(
            "the number of residuals varies, or is 0: the objective returned fewer than "
            f"{self._longest[data_hash].length} at some points, so their sums of squares cannot be "
            "compared; return as many at every point, and NaN where the model fails"
        )
