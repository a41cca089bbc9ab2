"""Evaluate blocks of points with one `host` function, without repeating a remembered call."""

import concurrent.futures
import contextlib
import dataclasses
import hashlib
import pickle
from collections.abc import Sequence

import jax
import numpy as np

from jax_meabc.evaluation.host import Host, Packer, Request, widen_integers
from jax_meabc.evaluation.outputs import (
    INDEX_CURE,
    is_index_error,
    mark_masked,
    real_leaves,
    split_aux,
)
from jax_meabc.evaluation.packers import VIOLATION, ObjectivePacker
from jax_meabc.host_calls.residual_counts import CountedResiduals, ResidualCounts
from jax_meabc.host_calls.workers import Failure, Inputs, StopSignal, map_unordered
from jax_meabc.model.arrays import as_masked
from jax_meabc.model.metadata import is_plain
from jax_meabc.pytree import PyTree, as_numpy

HASH_BYTES = 16  # checkpoints store these hashes, so the way to compute them must not change
NUM_FIRST_VALUES = 16  # enough to show the range of an objective over the box
MAX_SAFE_FLOAT32 = 1e38  # a round number under float32's largest, so a cast cannot overflow

# The rows of one call: a single row, or an array of them for a vectorised function.
Group = int | np.ndarray
RowsByHash = dict[bytes, np.ndarray]


def point_hashes(points: PyTree, args: PyTree, noise: np.ndarray | None = None) -> list[bytes]:
    """Return, for each point, a hash of everything that the function is given."""
    common = _hash_args(args)
    leaves = [leaf + 0 for leaf in jax.tree.leaves((points, noise))]  # adding 0 turns −0 into 0
    hashers = [common.copy() for _ in leaves[0]]
    for leaf in leaves:
        for hasher, row in zip(hashers, leaf, strict=True):
            hasher.update(row.tobytes())
    return [hasher.digest() for hasher in hashers]


def _hash_args(args: PyTree) -> hashlib.blake2b:
    """Return a hasher that has taken in the arguments which all points share."""
    hasher = hashlib.blake2b(digest_size=HASH_BYTES)
    for leaf in jax.tree.leaves(args):
        hasher.update(as_numpy(leaf).tobytes())
    return hasher


@dataclasses.dataclass(slots=True)
class Block:
    """A request, and as much of its answer as is known.

    Attributes:
        request: The points, and what else the function is given.
        table: A row of packed outputs for each point. It starts as that of a failed call.
        todo: A mask of the live points that have no output yet.
        fits: By row, the finite sums of squares that a least-squares objective has given.
        hashes: Each point's key in the journal, if there is one.
        aux_hashes: Each point's hash in `HostEvaluator.aux`, if the function has an `aux`.
    """

    request: Request
    table: np.ndarray
    todo: np.ndarray
    fits: dict[int, CountedResiduals]
    hashes: Sequence[bytes] = ()
    aux_hashes: Sequence[bytes] = ()


class HostEvaluator:
    """Fills blocks by calling one function. An exception goes to `stop`, which ends the calls.

    Args:
        host: The function, and how to call it.
        packer: Turns its output at a point into a row of numbers.
        stop: The signal that all functions of the run share.
        keeps_journal: Whether to record each new row, so that a checkpoint can hold it.
        memoizes: Whether to record each new row, and never evaluate its point again.
        residual_counts: The numbers of residuals so far. None if only one block will be filled.

    Attributes:
        journal: The rows that were evaluated, by `point_hashes`. None if they are not recorded.
        cache: The rows that need no call: those from a checkpoint, or when memoising the journal.
        has_aux: Whether the function returns `(value, aux)`.
        aux: The `aux` of recent points, by `point_hashes` without the noise, and by whether it
            meets the `from_aux` constraints. Under noise a point can have one of each kind.
        num_evals: The points at which the function has returned, or its exception was handled.
        num_skipped: The exceptions that became NaN.
        first_skipped: The first of those.
        first_values: The objective's values at the first points, before they were cast.
    """

    def __init__(
        self,
        host: Host,
        packer: Packer,
        stop: StopSignal,
        *,
        keeps_journal: bool = False,
        memoizes: bool = False,
        residual_counts: ResidualCounts | None = None,
    ) -> None:
        self.host = host
        self.packer = packer
        self.cache: RowsByHash = {}
        self.journal: RowsByHash | None = None
        if memoizes:
            self.journal = self.cache
        elif keeps_journal:
            self.journal = {}
        self.has_aux = isinstance(packer, ObjectivePacker) and packer.has_aux
        self.aux: dict[tuple[bytes, bool], PyTree] = {}
        self.num_evals = 0
        self.num_skipped = 0
        self.first_skipped: BaseException | None = None
        self.first_values: list[np.ndarray] = []

        self._stop = stop
        self._memoizes = memoizes
        self._residual_counts = residual_counts
        self._failed_row = packer.blank
        self._violation_columns = np.cumsum(packer.segment_sizes)[:-1] + VIOLATION
        self._is_least_squares = isinstance(packer, ObjectivePacker) and packer.least_squares
        self._gives_values = isinstance(packer, ObjectivePacker) and not packer.least_squares
        self._row_is_value = packer == ObjectivePacker(detailed=packer.detailed)

    def new_block(self, request: Request) -> Block:
        """Return a block in which every live point is still to do."""
        table = np.empty((len(request.live), len(self._failed_row)), request.tolerance.dtype)
        table[:] = self._failed_row
        return Block(request, table, np.array(request.live), {})

    def fill(self, block: Block) -> None:
        """Write the rows that are to do, until the stop signal is set. This never raises."""
        rows = block.todo.nonzero()[0].tolist()
        try:
            if self.journal is None:
                self._evaluate(block, rows)
            else:
                self._evaluate_uncached(block, rows)
        except BaseException as error:
            self._stop.error = error

    def _evaluate_uncached(self, block: Block, rows: list[int]) -> None:
        """Evaluate the rows that are not in the cache, and copy the others from it."""
        request = block.request
        hashes = point_hashes(request.points, request.shared, request.noise)
        block.hashes = hashes
        new_rows = [row for row in rows if hashes[row] not in self.cache]
        if self._memoizes:  # of equal points only the first is evaluated, which caches the rest
            new_rows = sorted({hashes[row]: row for row in reversed(new_rows)}.values())
        try:
            self._evaluate(block, new_rows)
        finally:
            for row in rows:
                cached = self.cache.get(hashes[row])
                if cached is not None:
                    block.table[row] = cached
                    block.todo[row] = False

    def _evaluate(self, block: Block, rows: list[int]) -> None:
        """Call the function at these rows, and store its outputs."""
        request = block.request
        if self.has_aux:
            block.aux_hashes = point_hashes(request.points, request.shared)
        try:
            groups = self._group_rows(rows, request)
            while groups:
                groups = self._call_groups(block, groups)
        finally:
            if block.fits:
                self._reject_short_fits(block)

    def _group_rows(self, rows: list[int], request: Request) -> Sequence[Group]:
        """Return the rows of each call."""
        if not (self.host.vectorized and rows):
            return rows
        workers = self.host.workers
        # A noisy function draws once for a whole call, so a split would change its values.
        if workers is None or request.noise is not None:
            return [np.array(rows)]
        num_calls = min(workers, len(rows)) if isinstance(workers, int) else len(rows)
        return np.array_split(rows, num_calls)

    def _call_groups(self, block: Block, groups: Sequence[Group]) -> list[Group]:
        """Make one call for each group, store the outputs, and return the groups to try again."""
        host = self.host
        calls = _make_inputs(block.request, groups)
        retries: list[Group] = []
        outputs = map_unordered(host.workers, host.fn, calls, self._stop)
        with contextlib.closing(outputs):
            for number, output in outputs:
                group = groups[number]
                if isinstance(output, Failure):
                    retries += self._handle_failed_call(block, group, output.error)
                elif isinstance(group, int):
                    self._store(block, group, output)
                else:
                    by_point = _split_by_point(output, len(group), self.has_aux)
                    for row, point_output in zip(group, by_point, strict=True):
                        self._store(block, row, point_output)
        return retries

    def _store(self, block: Block, row: int, output: PyTree) -> None:
        """Write one point's output to the table, and mark it done. A `Failure` leaves its row."""
        if not isinstance(output, Failure):
            # The commonest case needs no packer. NaN passes the test.
            if (
                self._row_is_value
                and isinstance(output, float)
                and not abs(output) > MAX_SAFE_FLOAT32
            ):
                block.table[row, 0] = output
            else:
                with np.errstate(all="ignore"):
                    block.table[row] = self.packer(np, output, block.request.tolerance)

            value = output
            if self.has_aux:
                value = output[0]
                is_feasible = not block.table[row, self._violation_columns].any()
                # A copy, because a simulator may reuse its arrays.
                self.aux[block.aux_hashes[row], is_feasible] = jax.tree.map(
                    _copy_if_array, output[1]
                )
            if self._is_least_squares and np.isfinite(block.table[row, 0]):
                count = int(np.count_nonzero(~mark_masked(value)))
                block.fits[row] = CountedResiduals(count, float(block.table[row, 0]))
            elif self._gives_values and len(self.first_values) < NUM_FIRST_VALUES:
                leaves = real_leaves(value, "the objective")
                self.first_values.append(np.concatenate(leaves, axis=None).astype(float))

        block.todo[row] = False
        self.num_evals += 1
        if self.journal is not None:
            self.journal[block.hashes[row]] = block.table[row].copy()

    def _handle_failed_call(self, block: Block, group: Group, error: BaseException) -> list[Group]:
        """Deal with a call that raised, and return the groups to try in its place."""
        rows = np.ravel(group)
        can_continue = self.host.error_handler or self.host.on_error == "skip"
        if len(rows) > 1 and can_continue:  # one point at a time, to find those at fault
            return list(np.array_split(rows, len(rows)))
        at_fault = int(rows[0]) if len(rows) == 1 else rows
        substitute = self._handle_error(error, _copy_points(block.request, at_fault))
        if substitute is not None:
            self._store(block, int(at_fault), substitute)
        return []

    def _handle_error(self, error: BaseException, x: PyTree) -> PyTree:
        """Return what stands in for the output at `x`, or else set the stop signal."""
        host = self.host
        if self._is_recoverable(error):
            if host.error_handler:
                substitute = host.error_handler(x, error)
                if substitute is not None:
                    return substitute
            if host.on_error == "skip":
                if self.num_skipped == 0:
                    self.first_skipped = error
                self.num_skipped += 1
                return Failure(error)
        if is_index_error(error):
            error.add_note(INDEX_CURE)
        vars(error)["x"] = x
        if self._stop.error is None:
            self._stop.error = error
        return None

    def _is_recoverable(self, error: BaseException) -> bool:
        """Return whether the calls at other points may still succeed after this error."""
        if isinstance(error, concurrent.futures.BrokenExecutor):
            return isinstance(self.host.workers, int)  # only our own pool can be restarted
        return isinstance(error, Exception) and not isinstance(error, pickle.PicklingError)

    def _reject_short_fits(self, block: Block) -> None:
        """Turn the rows that would win by having fewer residuals into failed calls."""
        counts = self._residual_counts or ResidualCounts()
        data_hash = _hash_args(block.request.shared).digest()
        short_rows, missed_earlier = counts.review(data_hash, block.fits)
        # Skipping is safe only if every short fit is caught before the search sees it.
        if missed_earlier or (short_rows and self._residual_counts is None):
            self._stop.error = self._stop.error or counts.make_error(data_hash)
        for row in short_rows:
            self._handle_error(counts.make_error(data_hash), _copy_points(block.request, row))
        for row in short_rows:
            block.table[row] = self._failed_row
            if self.journal is None:
                continue
            if self._stop.error is None:
                self.journal[block.hashes[row]] = block.table[row].copy()
            else:  # a continued run must evaluate the point again
                self.journal.pop(block.hashes[row], None)


def _make_inputs(request: Request, groups: Sequence[Group]) -> list[Inputs]:
    """Return each call's arguments. The points are copies, since the function may write to them."""
    leaves, structure = jax.tree.flatten(widen_integers(request.points))
    calls: list[Inputs] = []
    for group in groups:
        x = jax.tree.unflatten(structure, [leaf[group].copy() for leaf in leaves])
        if request.noise is None:
            calls.append((x, *request.shared))
        else:  # a vectorised call gets the key of its first point
            calls.append((x, *request.shared, request.noise[np.ravel(group)[0]]))
    return calls


def _copy_points(request: Request, rows: Group) -> PyTree:
    """Return a copy of the point, or the points, at `rows`."""
    return jax.tree.map(lambda leaf: leaf[rows].copy(), request.points)


def _split_by_point(output: PyTree, count: int, has_aux: bool) -> list[PyTree]:
    """Split what a vectorised function returned for `count` points into an output for each."""
    if has_aux:
        values, aux = split_aux(output)
        values_by_point = _split_by_point(values, count, has_aux=False)
        aux_by_point = _split_by_point(aux, count, has_aux=False)
        return list(zip(values_by_point, aux_by_point, strict=True))
    if type(output) is np.ndarray and output.shape[:1] == (count,):
        return list(output)
    if isinstance(output, tuple) and len(output) == count and all(map(_is_scalar, output)):
        return list(output)

    # Anything else is a tree, whose leaves are arrays or lists with an entry for each point.
    leaves, structure = jax.tree.flatten(output, is_leaf=_is_list)
    leaves = [
        leaf if _is_list(leaf) else np.asanyarray(as_masked("what the function returns", leaf))
        for leaf in leaves
    ]
    for leaf in leaves:
        shape = (len(leaf),) if _is_list(leaf) else leaf.shape
        if shape[:1] != (count,):
            raise TypeError(
                f"a vectorized host function got {count} points on the leading axis and must "
                f"return one result for each, but returned shape {shape}"
            )
    return [jax.tree.unflatten(structure, [leaf[row] for leaf in leaves]) for row in range(count)]


def _is_list(node: object) -> bool:
    return isinstance(node, list)


def _is_scalar(item: object) -> bool:
    return np.isscalar(item) or (getattr(item, "shape", None) == () and not is_plain(item))


def _copy_if_array(leaf: object) -> object:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf
