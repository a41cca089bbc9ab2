"""MA-ES as a search: its generations, its handling of bounds, and when it restarts.

A generation is a number of blocks. Each is ranked within itself and added to the generation's
sums, so that a block costs the same whatever the population. The distribution knows no bounds:
`Box.bound_transform` maps its samples y into the box.

Each restart has twice the population of the last, which sees more of the trend of a rugged function
(IPOP; Auger and Hansen 2005). In a `SharedRound` no other search waits for its turn, so there a
restart goes on until it stagnates, however far behind it is. `noise.py` has what noise adds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_meabc import checks, draws
from jax_meabc.backend import materialize, min_no_nan
from jax_meabc.evaluation.points import Points, ranks, take
from jax_meabc.evaluation.task import Task
from jax_meabc.model.box import BEND, Box
from jax_meabc.model.kinds import MAY_BE_CONTINUOUS, MAY_BE_ON_GRID
from jax_meabc.pytree import node, replace, select, static
from jax_meabc.searches.blocks import EVALS_PER_CYCLE
from jax_meabc.searches.context import Context
from jax_meabc.searches.maes import noise
from jax_meabc.searches.maes.distribution import (
    Gaussian,
    Parameters,
    WeightedSums,
    default_parameters,
)
from jax_meabc.searches.maes.noise import NoiseState, is_mirrored
from jax_meabc.searches.random_bits import RandomBits
from jax_meabc.searches.released import ReleasedWeights
from jax_meabc.searches.search import EvaluatedBatch, Search, SearchInfo
from jax_meabc.searches.shares import boost_for
from jax_meabc.searches.stagnation import GAP_FRACTION, StagnationMonitor

# These were tuned.
NOISY_WEIGHT = 3
DISCRETE_FACTOR = 0.5  # of `boost_for`
MAX_POPULATION = 640
MAX_IDLE_REVIEWS = 4  # of `StagnationMonitor`
FIRST_SIGMA = 0.1  # of each restart, in widths of the box
MIN_GRID_STD = 0.12  # in steps of a grid
BOUND_PENALTY = 2  # b in the ranked value f + b · mean(f − min f) · bound_violation

# These are chosen, to tell when the distribution has degenerated.
MAX_STD = 1e3  # in widths of the box
MIN_MEAN_SCALE = 1e-4  # times min(width, 1), it is added to |m| in the test for rounding

# These stand in place of `MAESState.block` while a restart is due.
NOT_STARTED = -2
ENDED = -1


class MAESState(NamedTuple):
    """The current restart, and the generation that is under way."""

    gaussian: Gaussian
    num_blocks: Array  # in a generation
    monitor: StagnationMonitor
    block: Array  # the index of the next block in its generation
    sums: WeightedSums  # of the generation's earlier blocks
    z: Array  # the standard normal samples of the last block
    d: Array  # M z for each
    bound_violation: Array  # for each, as `_bound_violation` measures it
    age: Array  # the blocks of this restart so far
    is_from_best: Array  # whether this restart began at the run's best point
    noise: NoiseState | None = None

    def estimate_minimizer(self, box: Box) -> Array:
        """Return the mean, or under noise the average of the means."""
        mean = self.gaussian.mean if self.noise is None else self.noise.average
        return box.project(self._into_box(mean, box))

    def _into_box(self, y: Array, box: Box) -> Array:
        """Return the points for samples y. Mirrored ones are left for the run to project."""
        is_projected = self.noise is not None and box.dim > noise.MANY_VARIABLES
        return y if is_projected else box.bound_transform(y)


@node
class MatrixAdaptation(Search[MAESState], ReleasedWeights):
    """MA-ES (Beyer and Sendhoff 2017), which learns a problem's rotation and scaling.

    Each restart doubles the population (IPOP; Auger and Hansen 2005).

    Attributes:
        evals: The most evaluations that it makes as one phase of a cycle.
    """

    evals: int = static(default=75)
    state_name = "MatrixAdaptation"

    def __post_init__(self) -> None:
        checks.settle(self, evals=checks.size("evals", self.evals, EVALS_PER_CYCLE // 2))

    def cost(self, sources: int) -> int:
        """Return the most evaluations that it makes as one phase of a cycle."""
        return self.evals

    def weight(self, task: Task) -> float:
        """Take a larger share under noise, which its mean averages away."""
        if not task.box.kinds.has(*MAY_BE_CONTINUOUS, *MAY_BE_ON_GRID):
            return 0
        return NOISY_WEIGHT * noise.averaging_weight(task) if task.problem.noisy else 1

    def boost(self, state: MAESState, context: Context) -> Array | int:
        """Follow the fraction of the variables in which it can find a trend."""
        return boost_for(context.box, context.box.ordered, DISCRETE_FACTOR)

    def _gains_by_width(self, task: Task) -> bool:
        return not (task.box.kinds.has_discrete or task.problem.noisy)

    def _points_per_key(self, task: Task) -> int | None:
        return 2 if is_mirrored(task) else None

    def init(self, context: Context) -> MAESState:
        """Return a state of the right shapes. The first `ask` begins a restart from it."""
        box = context.box
        gaussian = Gaussian.isotropic(context.best.x, jnp.full((), FIRST_SIGMA, box.dtype))
        vector = jnp.zeros(box.dim, box.dtype)
        samples = jnp.zeros((context.block_size, box.dim), box.dtype)
        return MAESState(
            gaussian=gaussian,
            num_blocks=jnp.int32(1),
            monitor=StagnationMonitor.init(context),
            block=jnp.int32(NOT_STARTED),
            sums=WeightedSums(z=vector, d=vector, outer=jnp.zeros_like(gaussian.matrix)),
            z=samples,
            d=samples,
            bound_violation=jnp.zeros(context.block_size, box.dtype),
            age=jnp.int32(0),
            is_from_best=jnp.bool_(True),
            noise=NoiseState.init(context) if context.task.problem.noisy else None,
        )

    def ask(self, state: MAESState, bits: RandomBits, context: Context) -> tuple[MAESState, Array]:
        """Sample a block, after a restart if one is due."""
        box = context.box
        state = lax.cond(
            state.block < 0, lambda old: _restart(old, bits, context), lambda same: same, state
        )
        gaussian = state.gaussian
        z = draws.coarse_normals(bits.octets(box), box.dtype)
        if is_mirrored(context.task):
            z = noise.mirror(z)
        d = gaussian.transform(z)
        if state.noise is not None:
            d = state.noise.pair_with_mean(d)
        y = materialize(gaussian.mean[None] + (gaussian.sigma * _units(gaussian, box))[None] * d)
        state = state._replace(z=z, d=d)
        if not is_mirrored(context.task):  # whose samples get no penalty
            state = state._replace(bound_violation=_bound_violation(y, gaussian, box))
        return state, box.keep_unordered(state._into_box(y, box), context.best.x)

    def tell(
        self, state: MAESState, batch: EvaluatedBatch, context: Context
    ) -> tuple[MAESState, SearchInfo]:
        """Add the block to its generation, update the distribution after the last, and review."""
        points = batch.points
        if not is_mirrored(context.task):
            points = materialize(_penalise(points, state.bound_violation))
        if state.noise is not None:
            noise_state, points = state.noise.offset_constraints(
                points, batch.outputs, state.num_blocks, context
            )
            state = state._replace(noise=noise_state)
        block_ranks = ranks(points, context.slack)
        ends_generation = state.block + 1 >= state.num_blocks
        state = _learn(state, points, block_ranks, ends_generation, context)

        if context.task._shares_rounds:
            monitor = _follow_median(state, points, block_ranks, context)
        else:
            # The window is 5 generations and 15 evaluations for each variable, which was tuned.
            window = 5 * state.num_blocks + 15 * context.box.dim // context.block_size
            # The best of many keys would be luck.
            found = _median(points, block_ranks) if is_mirrored(context.task) else batch.best
            monitor = state.monitor.update(context, found, window, GAP_FRACTION)
        state = state._replace(monitor=monitor)
        has_ended = ends_generation & _should_restart(state, batch, context)
        if context.task._shares_rounds:  # its monitor holds a median, and it never ends early
            restart_best = batch.best
        else:
            restart_best = state.monitor.best
            has_ended |= batch.confirms(restart_best.value, context)
        if context.task.problem.noisy:
            grows = ends_generation & _is_limited_by_noise(state, batch, context)
            state = _double_population_if(grows, state, context)
            has_ended &= ~grows

        next_block = jnp.where(ends_generation, 0, state.block + 1)
        state = state._replace(
            block=jnp.where(has_ended, ENDED, next_block),
            age=state.age + 1,
        )
        return state, SearchInfo(restart_best, has_ended, ~state.is_from_best)


def _learn(
    state: MAESState, points: Points, block_ranks: Array, ends_generation: Array, context: Context
) -> MAESState:
    """Add a ranked block to its generation's sums, and update the distribution after the last."""
    before = state.gaussian
    params = _parameters(state.num_blocks, context)
    sums = before.weighted_sums(state.z, state.d, block_ranks, params)
    if is_mirrored(context.task) or context.task._has_noisy_constraints:
        # M keeps the plain ranks, since a difference within a pair shows no curvature.
        own = before.weighted_sums(state.z, state.d, noise.noisy_ranks(points, context), params)
        sums = sums._replace(z=own.z, d=own.d)
    if is_mirrored(context.task):
        sums = sums._replace(d=noise.mean_rate(state.age, context.box) * sums.d)
    sums = jax.tree.map(
        lambda own, earlier: own + jnp.where(state.block > 0, earlier, 0), sums, state.sums
    )
    updated = before.update(sums, params, _units(before, context.box))
    gaussian = select(ends_generation, updated, before)
    if state.noise is None:
        return state._replace(gaussian=gaussian, sums=sums)
    scaled, gaussian = state.noise.scale(before, gaussian, points, context)
    averaged = select(ends_generation, scaled.add_generation(before, gaussian, state.age), scaled)
    return state._replace(gaussian=gaussian, sums=sums, noise=averaged)


def _parameters(num_blocks: Array, context: Context) -> Parameters:
    """Look the parameters up in a table of all population sizes, which is made when tracing."""
    sizes = range(1, _max_blocks(context) + 1)
    n = context.box.dim
    table = np.array([default_parameters(n, context.block_size, k) for k in sizes])
    row = take(jnp.asarray(table, context.box.dtype), jnp.minimum(num_blocks, len(table)) - 1)
    return Parameters(*jnp.unstack(materialize(row)))


def _max_blocks(context: Context) -> int:
    """Return the blocks in a generation of the largest population."""
    return max(MAX_POPULATION // context.block_size, 1)


def _doubled(num_blocks: Array, context: Context) -> Array:
    return jnp.minimum(2 * num_blocks, _max_blocks(context))


def _restart(state: MAESState, bits: RandomBits, context: Context) -> MAESState:
    """Begin the first restart at the run's best point, and each later one at a uniform point.

    Under noise the best point is only the luckiest, so the first begins where `init` put the mean.
    """
    box = context.box
    is_first = state.block == NOT_STARTED
    uniform = box.project(box.from_unit(bits.first(1).uniform(box))[0])
    first = context.best.x
    sigma = FIRST_SIGMA
    if state.noise is not None:
        first = state.gaussian.mean
        uniform = noise.draw_in(uniform, box) if is_mirrored(context.task) else uniform
        sigma *= noise.shrinkage(box)
    start = jnp.where(is_first, first, uniform)
    mean = start if is_mirrored(context.task) else box.inverse_bound_transform(start)
    doubled = _doubled(state.num_blocks, context)
    return state._replace(
        gaussian=Gaussian.isotropic(mean, jnp.full((), sigma, box.dtype)),
        num_blocks=jnp.where(is_first, state.num_blocks, doubled),
        monitor=StagnationMonitor.init(context),
        block=jnp.int32(0),
        age=jnp.int32(0),
        is_from_best=is_first,
        noise=None if state.noise is None else state.noise.restart(mean, is_first),
    )


def _units(gaussian: Gaussian, box: Box) -> Array:
    """Return the length that each coordinate of a step is measured in: the width of the box.

    On a grid it grows as need be, so that some samples always reach the next grid point. This is
    the aim of CMA-ES with margin (Hamano, Saito, Nomura and Shirakawa 2022), by a simpler rule.
    """
    if not box.kinds.has(*MAY_BE_ON_GRID):
        return box.width
    spacing = box.spacing_at(box.project(gaussian.mean))
    least = MIN_GRID_STD * spacing / jnp.maximum(gaussian.std, jnp.finfo(box.dtype).eps)
    return jnp.maximum(box.width, least)


def _bound_violation(y: Array, gaussian: Gaussian, box: Box) -> Array:
    """Return how far each sample is into the space that `Box.bound_transform` mirrors.

    The distance is in standard deviations of each coordinate, and is squared.
    """
    margin = BEND * box.width
    std = gaussian.std * _units(gaussian, box)
    inverse_std = box.keep_unordered(1 / jnp.where(std > 0, std, jnp.inf), jnp.zeros_like(std))
    lower, upper, inverse_std = materialize((box.lower - margin, box.upper + margin, inverse_std))
    above = jnp.where(y > upper[None], y - upper[None], 0)
    outside = jnp.where(y < lower[None], lower[None] - y, above)
    return ((outside * inverse_std[None]) ** 2).sum(axis=1)


def _penalise(points: Points, bound_violation: Array) -> Points:
    """Penalise samples beyond the bounds, or mirror images of the box would hide its trend."""
    excess = points.value - min_no_nan(points.value)
    mean_excess = jnp.where(excess < jnp.inf, excess, 0).mean()
    penalty = jnp.where(bound_violation > 0, BOUND_PENALTY * mean_excess * bound_violation, 0)
    return replace(points, value=points.value + penalty)


def _is_degenerate(gaussian: Gaussian, box: Box) -> Array:
    """Return whether the steps are lost in rounding, have exploded, or are NaN."""
    std = gaussian.std
    scale = abs(gaussian.mean) + MIN_MEAN_SCALE * jnp.minimum(box.width, 1)
    has_vanished = jnp.all(std * box.width <= jnp.finfo(box.dtype).eps * scale)
    return has_vanished | ~(std.max() < MAX_STD)


def _median(points: Points, block_ranks: Array) -> Points:
    return points[lax.argmax(block_ranks == len(block_ranks) // 2, 0, jnp.int32)]


def _follow_median(
    state: MAESState, points: Points, block_ranks: Array, context: Context
) -> StagnationMonitor:
    """Return the monitor after a block, judged by its median point (Hansen 2009).

    On a rugged function a large population needs hundreds of generations to beat its luckiest
    sample, while its median falls steadily. The idle reviews that end a restart take pycma's
    `tolstagnation` together, which is 100 + 100 n^1.5 / λ generations.
    """
    num_blocks = 100 * state.num_blocks + int(100 * context.box.dim**1.5 / context.block_size)
    window = num_blocks // (MAX_IDLE_REVIEWS + 1)
    return state.monitor.update(context, _median(points, block_ranks), window, gap_fraction=0)


def _should_restart(state: MAESState, batch: EvaluatedBatch, context: Context) -> Array:
    """Return whether the restart has degenerated, has stagnated, or has run too long."""
    box = context.box
    gap_fraction = 0 if context.task._shares_rounds else GAP_FRACTION
    values = batch.points.value
    is_stagnant = state.monitor.should_restart(context, values, gap_fraction, MAX_IDLE_REVIEWS)
    should_restart = _is_degenerate(state.gaussian, box) | is_stagnant
    if context.task.problem.noisy or context.task._shares_rounds:
        return should_restart
    # One that crawls along with the run's best must end too. The limit is 20 (n + 3)² / √λ
    # generations, which has the form of Hansen's (2009) MaxIter, and is counted here in blocks.
    num_blocks = state.num_blocks.astype(box.dtype)
    max_age = 20 * (box.dim + 3) ** 2 * jnp.sqrt(num_blocks / context.block_size)
    return should_restart | (state.age.astype(box.dtype) > max_age)


def _is_limited_by_noise(state: MAESState, batch: EvaluatedBatch, context: Context) -> Array:
    """Return whether it has stalled within the noise of the run's best, and has room to grow."""
    values = batch.points.value
    gap = state.monitor.best.value - context.best.value
    is_within_noise = gap <= (values.max() - values.min()) / 2
    is_within_noise &= noise.may_hide_ranks(values, context)
    # That best has met a noisy constraint by luck, so its value may be out of anyone's reach.
    is_within_noise |= context.task._has_noisy_constraints
    has_stalled = state.monitor.idle > 1
    can_grow = state.num_blocks < _max_blocks(context)
    return is_within_noise & has_stalled & can_grow & ~_is_degenerate(state.gaussian, context.box)


def _double_population_if(grows: Array, state: MAESState, context: Context) -> MAESState:
    """Take twice the samples, twice as far apart, so that their ranks stand out from the noise."""
    sigma = state.gaussian.sigma
    num_blocks = jnp.where(grows, _doubled(state.num_blocks, context), state.num_blocks)
    return state._replace(
        gaussian=state.gaussian._replace(sigma=jnp.where(grows, 2 * sigma, sigma)),
        num_blocks=num_blocks,
        monitor=state.monitor._replace(idle=jnp.where(grows, 0, state.monitor.idle)),
    )
