"""A bee colony whose sources spread along the Pareto front.

The sources are also the archive: `selection.py` says which points stay. Each bee picks its source
by a tournament, which favours the ends and the gaps, and its partners from that source's
neighbourhood, as in MOEA/D (Zhang and Li 2007). It then makes one of the `moves`, or begins a
`line_search`. The probability of each follows what it has lately added to the front (probability
matching; Goldberg 1990). A candidate that is infeasible but promising gets a `repair`.

With equalities, the sources are selected with the slack ε of `evaluation/slack.py`. That would lose
feasible points, so a separate archive is then selected without it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_meabc import checks, draws
from jax_meabc.backend import materialize, min_nonnegative
from jax_meabc.colony import Colony
from jax_meabc.evaluation.derivatives import constraint_columns
from jax_meabc.evaluation.points import joined, take
from jax_meabc.evaluation.slack import initial_slack, tighten_slack
from jax_meabc.evaluation.task import Outputs
from jax_meabc.model.box import Box
from jax_meabc.model.problem import Problem
from jax_meabc.phases.onlooker import select_by_roulette
from jax_meabc.pytree import node, select, static
from jax_meabc.searches.blocks import EVALS_PER_CYCLE
from jax_meabc.searches.context import Context
from jax_meabc.searches.pareto import moves
from jax_meabc.searches.pareto.line_search import LineSearches
from jax_meabc.searches.pareto.repair import Repairs, may_repair
from jax_meabc.searches.pareto.selection import (
    Members,
    Selection,
    most_balanced,
    normalise,
    select_survivors,
)
from jax_meabc.searches.random_bits import RandomBits
from jax_meabc.searches.roles import FoundFront, FrontSearch
from jax_meabc.searches.search import EvaluatedBatch, Search, SearchInfo

MAX_SIZE = 2000  # selection compares every pair of sources
DEFAULT_WIDTH = 25

# The indices of the moves begin with the line search.
NO_MOVE = -1
LINE_SEARCH = 0

# These were tuned.
TOURNAMENT_SIZE = 8
NEIGHBOUR_DRAWS = 5  # a neighbour is the nearest of this many random sources
LINE_SEARCH_WEIGHT = 1
REWARD_FLOOR = 0.6  # every move's reward is raised by this times their mean
REWARD_RATE = 0.1  # of the moving average, for a move with an even share of a block

MAX_MERIT = 0.5  # below 1, so that no contribution makes up for a dominator


class ParetoState(NamedTuple):
    """The sources, how each stands, and the record of the moves."""

    sources: Members
    merit: Array  # a source's contribution, or if it is dominated minus its dominators
    z: Array  # the scaled objectives
    half_range: Array  # of each objective on the front
    slack: Array | None  # ε, with equalities; the colony's follows its initial points, not these
    archive: Members | None  # with equalities: the best points as judged without slack
    rewards: Array  # for each move, a moving average of its candidates' contributions
    moves: Array  # the move behind each point of the last block
    lines: LineSearches
    repairs: Repairs | None = None


@node
class ParetoBees(Search[ParetoState], FrontSearch):
    """Bees that find the Pareto front of several objectives.

    Attributes:
        size: The number of sources, and so the most points on the front.
        width: The points in a round.
    """

    size: int = static(default=100)
    width: int = static(default=DEFAULT_WIDTH)
    state_name = "ParetoBees"

    def __post_init__(self) -> None:
        checks.settle(
            self,
            size=checks.size("size", self.size, 2, MAX_SIZE),
            width=checks.size("width", self.width, 1, MAX_SIZE),
        )

    def init(self, context: Context) -> ParetoState:
        """Return empty places, which the run's initial points fill."""
        box = context.box
        size = self.size
        shape = (size, context.task.problem.objectives)
        x = jnp.broadcast_to(context.best.x, (size, box.dim))
        infinity = jnp.full(shape, jnp.inf, box.dtype)
        sources = Members(x, infinity, infinity[:, 0])
        slack = initial_slack(sources.violation, context.task)
        return ParetoState(
            sources=sources,
            merit=jnp.zeros(size, jnp.float32),
            z=jnp.zeros(shape, jnp.float32),
            half_range=jnp.ones(shape[1], box.dtype),
            slack=slack,
            archive=None if slack is None else sources,
            rewards=jnp.zeros(1 + len(moves.weighted_moves(box)), jnp.float32),
            moves=jnp.full(context.block_size, NO_MOVE, jnp.int32),
            lines=LineSearches.idle(sources.at(jnp.zeros(context.block_size, jnp.int32))),
            repairs=Repairs.idle(context),
        )

    def ask(
        self, state: ParetoState, bits: RandomBits, context: Context
    ) -> tuple[ParetoState, Array]:
        """Return a candidate for each bee."""
        origins = _win_tournament(state.merit, bits.words[0])
        inputs = _draw_inputs(state, origins, bits, context.box)
        weighted_moves = moves.weighted_moves(context.box)
        weights = [LINE_SEARCH_WEIGHT, *weighted_moves.values()]
        # Expanded, because `bits.uniform` reads this word too.
        chosen = _choose_moves(state.rewards, weights, draws.expand(bits.words[4], origins.shape))

        if state.repairs is not None:  # a repair counts as the move that it follows
            chosen = jnp.where(state.repairs.steps_left > 0, state.moves, chosen)
        is_searching = state.lines.probes_left > 0
        begun = LineSearches.begin(
            inputs, take(state.sources.objectives, origins), state.half_range
        )
        lines = materialize(select(~is_searching & (chosen == LINE_SEARCH), begun, state.lines))
        chosen = jnp.where(is_searching, LINE_SEARCH, chosen)

        candidates = lines.probe(inputs.x)
        for number, move in enumerate(weighted_moves, start=LINE_SEARCH + 1):
            candidates = select(chosen == number, move(inputs), candidates)
        if state.repairs is not None:
            probes = state.repairs.probe(context.task)
            candidates = select(state.repairs.steps_left > 0, probes, candidates)
        return state._replace(moves=chosen, lines=lines), candidates

    def tell(
        self, state: ParetoState, batch: EvaluatedBatch, context: Context
    ) -> tuple[ParetoState, SearchInfo]:
        """Keep the best of the sources and the candidates, and reward the moves."""
        candidates = _as_members(batch.points.x, batch.outputs, is_done=True)
        sources, kept = _select_from_both(state.sources, candidates, state.slack)
        if state.archive is not None:
            state = state._replace(archive=_select_from_both(state.archive, candidates)[0])
        if state.repairs is not None:
            constraints = constraint_columns(batch.outputs)
            may_begin = (state.moves > LINE_SEARCH) & _is_promising(candidates, sources)
            repairs = state.repairs.update(candidates.x, constraints, may_begin, context.task)
            state = state._replace(repairs=repairs)
        merit = jnp.minimum(kept.contribution, MAX_MERIT) - kept.num_dominators.astype(jnp.float32)
        state = state._replace(
            sources=sources,
            merit=jnp.where(kept.is_extreme, MAX_MERIT, merit),
            z=kept.z,
            half_range=kept.half_range,
            slack=_update_slack(state, sources, context),
            rewards=_update_rewards(state, kept),
            lines=state.lines.update(candidates.forgiving(state.slack)),
        )
        return state, SearchInfo()

    @property
    def _round_width(self) -> int:
        return self.width

    def _reads_vectors_of(self, problem: Problem) -> bool:
        return may_repair(problem)

    def _find_front(self, colony: Colony, x: Array, outputs: Outputs, is_done: Array) -> FoundFront:
        state = self._read_state(colony)
        known = state.sources if state.archive is None else state.archive
        members, kept = _select_from_both(known, _as_members(x, outputs, is_done))
        is_nondominated = kept.num_dominators == 0
        z, _ = normalise(members.objectives, is_nondominated)  # anew, without the dropped points
        return FoundFront(*members, is_nondominated, most_balanced(z, is_nondominated))


def _select_from_both(
    members: Members, candidates: Members, slack: Array | None = None
) -> tuple[Members, Selection]:
    """Return the best of both sets, as many as there are `members`, and how each stands."""
    pool = materialize(joined(members, candidates))
    kept = select_survivors(pool.forgiving(slack), len(members.x))
    return pool.at(kept.indices), kept


def _as_members(x: Array, outputs: Outputs, is_done: Array | bool) -> Members:
    """Return the points with their outputs. One that is not done, or not finite, has failed."""
    assert outputs.objectives is not None
    violation = jnp.zeros_like(outputs.value) if outputs.violation is None else outputs.violation
    has_value = is_done & jnp.isfinite(outputs.value)
    return Members(
        x,
        jnp.where(has_value[:, None], outputs.objectives, jnp.inf),
        jnp.where(has_value, violation, jnp.inf),
    )


def _is_promising(candidates: Members, sources: Members) -> Array:
    """Return which candidates have values, and beat each feasible source in some objective."""
    beats = (candidates.objectives[:, None] < sources.objectives[None]).any(axis=2)
    return (beats | (sources.violation > 0)[None]).all(axis=1) & (candidates.violation < jnp.inf)


def _win_tournament(merit: Array, seeds: Array) -> Array:
    """Return a source for each of the `seeds`: the best of a few random ones."""
    drawn, _ = draws.index(draws.expand(seeds, (TOURNAMENT_SIZE, len(seeds))), len(merit))
    winner, *rivals = drawn
    for rival in rivals:
        winner = jnp.where(take(merit, rival) > take(merit, winner), rival, winner)
    return materialize(winner)


def _draw_inputs(state: ParetoState, origins: Array, bits: RandomBits, box: Box) -> moves.Inputs:
    """Draw each bee's partners, coordinate and random numbers."""
    x = state.sources.x
    count = len(origins)
    words = bits.words
    a, b, c = _find_neighbours(
        state.z, origins, draws.expand(words[1], (3, count, NEIGHBOUR_DRAWS))
    )
    j, leftover = draws.index(words[2], box.dim)
    k = draws.partner(leftover, origins, len(x))
    u, u_sign = draws.two_units(words[3], box.dtype)
    sign = jnp.where(u_sign < 0.5, -1, 1).astype(box.dtype)
    j, k, u, sign = materialize((j, k, u, sign))
    return moves.Inputs(
        x=take(x, origins),
        a=take(x, a),
        b=take(x, b),
        c=take(x, c),
        k=take(x, k),
        is_j=jnp.arange(box.dim, dtype=jnp.int32)[None] == j[:, None],
        u=u[:, None],
        sign=sign[:, None],
        uniforms=bits.uniform(box),
        words=draws.expand(words[2], (moves.WORDS_PER_MOVE, count)),
        box=box,
    )


def _find_neighbours(z: Array, origins: Array, words: Array) -> Array:
    """Return the nearest to each origin, of the sources that the last axis of `words` draws."""
    drawn = materialize(draws.partner(words, origins[None, :, None], len(z)))
    distances = materialize(((take(z, drawn) - take(z, origins)[None, :, None]) ** 2).sum(axis=-1))
    is_nearest = distances == min_nonnegative(distances)[..., None]
    return materialize(jnp.where(is_nearest, drawn, 0).max(axis=-1))


def _choose_moves(rewards: Array, weights: list[float], words: Array) -> Array:
    """Draw a move for each word, in proportion to its weight times its raised reward."""
    raised = rewards + REWARD_FLOOR * rewards.mean()
    chances = jnp.where(raised.sum() > 0, raised, 1) * jnp.array(weights, jnp.float32)
    return materialize(select_by_roulette(chances, draws.unit(words, jnp.float32)))


def _update_slack(state: ParetoState, sources: Members, context: Context) -> Array | None:
    """Return ε after a block, given the sources that it leaves."""
    if state.slack is None:
        return None
    cycles = context.block_size / EVALS_PER_CYCLE
    is_initial_block = state.moves[0] == NO_MOVE
    return select(
        is_initial_block,
        initial_slack(sources.violation, context.task),
        tighten_slack(state.slack, sources.violation, context.task, cycles),
    )


def _update_rewards(state: ParetoState, kept: Selection) -> Array:
    """Return the rewards after a block. A candidate earns its contribution if kept, and else 0."""
    row = kept.indices - len(kept.indices)  # in the block; negative for an earlier source
    move_of_kept = jnp.where(row >= 0, take(state.moves, jnp.maximum(row, 0)), NO_MOVE)
    gains = jnp.minimum(kept.contribution, 1)
    move_of_kept, gains = materialize((move_of_kept, gains))
    move = jnp.arange(len(state.rewards), dtype=jnp.int32)[:, None]
    earned = jnp.where(move_of_kept[None] == move, gains[None], 0).sum(axis=1)
    tries = (state.moves[None] == move).sum(axis=1).astype(jnp.float32)
    rate = REWARD_RATE * len(move) / len(state.moves)  # for each try
    return state.rewards + rate * (earned - tries * state.rewards)
