"""Released names that the code no longer uses. Importing `jax_meabc` puts them back in place.

They serve programs written for earlier releases, above all their own phases and searches.
"""

import functools
import sys
import types
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_meabc import backend, checks, colony, phases, searches
from jax_meabc.colony import Colony
from jax_meabc.evaluation import points
from jax_meabc.evaluation.points import Points
from jax_meabc.evaluation.task import Outputs, Task
from jax_meabc.model.box import Box
from jax_meabc.pytree import select
from jax_meabc.searches import (
    Bees,
    Context,
    EvaluatedBatch,
    Gradient,
    MatrixAdaptation,
    Newton,
    Portfolio,
    Racing,
    RandomBits,
    SuccessHistory,
    Traits,
    agreement,
    blocks,
    portfolio,
    random_bits,
    search,
    stagnation,
)
from jax_meabc.searches.descent.layout import Layout
from jax_meabc.searches.descent.multistart import MultistartState
from jax_meabc.searches.scheduler import Accounts
from jax_meabc.searches.stagnation import StagnationMonitor
from jax_meabc.searches.traits import traits_of


def _add_module(name: str, **members: object) -> None:
    """Make `jax_meabc.<name>` importable, with these members."""
    module = types.ModuleType(f"jax_meabc.{name}")
    vars(module).update(members)
    sys.modules[module.__name__] = module
    parent, _, child = module.__name__.rpartition(".")
    setattr(sys.modules[parent], child, module)


def _add_members(cls: type, **members: object) -> None:
    for name, member in members.items():
        setattr(cls, name, member)


def _rename_members(cls: type, **new_names: str) -> None:
    """Forward each old name to the new one. With no docstring, it stays out of the manual."""
    for old, new in new_names.items():
        member = getattr(cls, new)
        is_method = isinstance(member, types.FunctionType)
        setattr(cls, old, _forward_method(member) if is_method else _forward_attribute(new))


def _forward_method(method: Callable[..., object]) -> Callable[..., object]:
    def forward(*args: object, **kwargs: object) -> object:
        return method(*args, **kwargs)

    return functools.update_wrapper(forward, method, assigned=())  # for its signature


def _forward_attribute(name: str) -> property:
    return property(lambda self: getattr(self, name))


# Phases that gave their flags and hints as optional attributes.


class _ReleasedTraits(Traits[Colony]):
    """The traits of a phase that may have the hints of `phases.rounds.Search`."""

    def __init__(self, phase: Any) -> None:
        self.phase = phase
        self.defaults = phase if isinstance(phase, Traits) else Traits()

    def _flag(name: Any) -> Any:
        return property(lambda self: getattr(self.phase, name, False))

    reads_vectors = _flag("reads_vectors")
    differentiates = _flag("differentiates")

    @property
    def has_rounds(self) -> bool:
        has_methods = hasattr(self.phase, "propose") and hasattr(self.phase, "absorb")
        return getattr(self.phase, "has_rounds", has_methods)

    @property
    def _round_width(self) -> int | None:
        return getattr(self.phase, "width", None)

    @property
    def _autodiff(self) -> bool | None:
        return self.defaults._autodiff

    def _wants_derivatives(self, state: Colony, context: Context) -> ArrayLike:
        return self.defaults._wants_derivatives(self.defaults._read_state(state), context)

    def _is_mid_iteration(self, state: Colony) -> ArrayLike:
        return self.defaults._is_mid_iteration(self.defaults._read_state(state))

    def _read_state(self, colony: Colony) -> Colony:
        return colony

    def weight(self, task: Task) -> float:
        return getattr(self.phase, "appetite", self.defaults.weight)(task)

    def warmup_evals(self, task: Task) -> int:
        return getattr(self.phase, "head_start", self.defaults.warmup_evals)(task)

    def boost(self, state: Colony, context: Context) -> ArrayLike:
        if hasattr(self.phase, "urge"):
            return self.phase.urge(state, context.task)
        return self.defaults.boost(self.defaults._read_state(state), context)

    def is_polishing(self, state: Colony, context: Context) -> ArrayLike:
        if hasattr(self.phase, "only_refines"):
            return self.phase.only_refines(state)
        return self.defaults.is_polishing(self.defaults._read_state(state), context)

    def keeps_turn(self, state: Colony, context: Context) -> ArrayLike:
        if hasattr(self.phase, "goes_free"):
            return self.phase.goes_free(state)
        return self.defaults.keeps_turn(self.defaults._read_state(state), context)


_RELEASED_CLASSES = (Bees, Gradient, MatrixAdaptation, Newton, Portfolio, Racing, SuccessHistory)


# Their classes no longer call these methods, so to override one would change nothing.
_UNCALLED = {Newton: ("iteration", "learnt"), Portfolio: ("turn", "settle", "settled")}


def _refuse_idle_overrides(cls: type) -> None:
    """Refuse a subclass that overrides such a method, unless it may call that itself."""
    for base, names in _UNCALLED.items():
        if issubclass(cls, base):
            own = [
                n for n in (*names, "propose", "absorb") if getattr(cls, n) is not getattr(base, n)
            ]
            if own and {"propose", "absorb"}.isdisjoint(own):
                raise TypeError(
                    f"{cls.__name__} overrides {own[0]}, which {base.__name__} no longer calls; "
                    "override propose or absorb instead"
                )


@traits_of.register(object)
def _traits_of_any_release(phase: object) -> Traits:
    """A subclass of a released search may override the old hints, so it is adapted too."""
    is_subclass = isinstance(phase, _RELEASED_CLASSES) and type(phase) not in _RELEASED_CLASSES
    if is_subclass:
        _refuse_idle_overrides(type(phase))
    return phase if isinstance(phase, Traits) and not is_subclass else _ReleasedTraits(phase)


# Methods whose arguments have changed.


def _context(colony: Colony, task: Any = None) -> Context:
    """Many old methods had no task, and their successors read none."""
    return Context(colony, task)


def _settle(
    self: Portfolio,
    accounts: Accounts,
    turn: Array,
    spent: Array,
    improved: Array,
    task: Task | None = None,
) -> Accounts:
    # This is the first release's rule, in which only the holder has a bonus and no hints apply.
    shares = self.shares if task is None else [member.share for member in self._members(task)]
    accounts = Accounts(*accounts)
    if len(shares) != len(accounts.virtual_time):
        raise ValueError(
            f"the accounts are of {len(accounts.virtual_time)} searches, not {len(shares)}; pass "
            "the run's task, which decides the searches that take part"
        )
    credit = 0.8 * accounts.success_rate + 0.2 * improved.astype(accounts.success_rate.dtype)
    accounts = accounts._replace(
        success_rate=jnp.where(accounts.is_member(turn), credit, accounts.success_rate),
        best_owner=jnp.where(improved, turn, accounts.best_owner),
    )
    bonuses = accounts.bonuses(self.holder_bonus, self.credit_bonus)
    bonuses = jnp.where(accounts.is_member(accounts.best_owner), bonuses, 1)
    time = accounts.virtual_time
    strides = jnp.maximum(spent, 1).astype(time.dtype) / (jnp.array(shares, time.dtype) * bonuses)
    time += jnp.where(accounts.is_member(turn), strides, 0)
    return accounts._replace(virtual_time=time - time.min())


def _iteration(
    self: Newton, colony: Colony, dice: RandomBits, task: Task
) -> tuple[MultistartState, Array]:
    # All the blocks of one iteration, and the state in which the first of them is pending.
    context = _context(colony, task)
    first, x = self.ask(self._read_state(colony), dice, context)
    blocks = [x]
    for number in range(1, Layout.of(task).num_blocks):
        later = first._replace(iteration=first.iteration._replace(block=jnp.int32(number)))
        blocks.append(self.ask(later, dice, context)[1])
    return first, jnp.concatenate(blocks)


def _learnt(
    self: Newton, colony: Colony, x: Array, table: Array, task: Task, like: Outputs
) -> MultistartState:
    # The state once the points of `iteration` have given the rows of `table`.
    present = [part for part in (like.inequalities, like.equalities) if part is not None]
    ends = np.cumsum([1, *(part.shape[1] for part in present)])
    state = self._read_state(colony)
    for rows in np.split(np.arange(len(x)), Layout.of(task).num_blocks):
        value, *constraints, residuals = jnp.split(table[rows], ends, axis=1)
        outputs = Outputs(value[:, 0], None, None, residuals, *(constraints or (None, None)))
        batch = search.rank_block(colony, task, x[rows], outputs, jnp.bool_(False))
        told, _ = self.tell(state, batch, _context(colony, task))
        state = select(state.iteration.block == rows[0] // len(rows), told, state)
    return state


def _ending(
    self: EvaluatedBatch, best: Points, ended: Array, is_independent: ArrayLike, colony: Colony
) -> Array:
    return agreement.final_value(self.agreement, best, ended, is_independent, colony.best)


_add_members(
    Newton,
    goes_free=lambda self, colony: self.keeps_turn(self._read_state(colony), _context(colony)),
    only_refines=lambda self, colony: self.is_polishing(self._read_state(colony), _context(colony)),
    iteration=_iteration,
    learnt=_learnt,
)
_add_members(
    SuccessHistory,
    urge=lambda self, colony, task: self.boost(self._read_state(colony), _context(colony, task)),
)
for _cls in (MatrixAdaptation, Newton, Racing):
    _add_members(
        _cls,
        appetite=lambda self, task: self.weight(task),
        head_start=lambda self, task: self.warmup_evals(task),
    )
_add_members(
    Portfolio,
    turn=lambda self, colony: colony.memory[portfolio.STATE_NAME].turn,
    settle=_settle,
    settled=lambda self, colony, spent, improved, task: self._end_turn(colony, spent, task),
)
_add_members(
    RandomBits,
    of=staticmethod(
        lambda key, task: random_bits.draw_bits(key, blocks.block_size(task), task.box.dim)
    ),
    bytes=lambda self, task: self.octets(task.box),
    shares=lambda self, task: self.uniform(task.box),
    anywhere_if=lambda self, afresh, otherwise, task: random_bits.uniform_points_if(
        afresh, otherwise, self, task.box
    ),
)
_add_members(
    EvaluatedBatch,
    of=staticmethod(
        lambda colony, task, x, outputs, improved: search.rank_block(
            colony, task, x, outputs, improved
        )
    ),
    ending=_ending,
)
_add_members(
    StagnationMonitor,
    fresh=staticmethod(lambda colony: StagnationMonitor.init(_context(colony))),
    negligible=lambda self, colony, share: self.negligible_gain(_context(colony), share),
    after=lambda self, colony, found, window, share: self.update(
        _context(colony), found, window, share
    ),
    is_spent=lambda self, colony, values, share, max_idle: self.should_restart(
        _context(colony), values, share, max_idle
    ),
)

# Members that were only renamed.

_rename_members(Accounts, debt="virtual_time", credit="success_rate", holder="best_owner")
_rename_members(agreement.AgreementInfo, echoes="matches_best", record="record_value")
_rename_members(
    Box,
    confine="project",
    fold="bound_transform",
    unfold="inverse_bound_transform",
    at="from_unit",
)
_rename_members(Colony, noted="update_best", charge="count_evals", leader="best_index")
_rename_members(EvaluatedBatch, top="best", hearing="agreement")
_rename_members(Task, residuals="constraint_values", digests="packers")

# Names that have moved, as far as docs/architecture.md and its model phases led users to them.

_SEARCH_MODULES: dict[str, dict[str, object]] = {
    "bees": {"Bees": Bees},
    "gradient": {"Gradient": Gradient},
    "graft": {"Graft": searches.Graft},
    "matrix_adaptation": {"MatrixAdaptation": MatrixAdaptation},
    "newton": {"Newton": Newton},
    "portfolio": {"Portfolio": Portfolio},
    "referee": {"Referee": Racing},
    "restart": {"Restarting": searches.Restarting},
    "success_history": {"SuccessHistory": SuccessHistory},
}
_add_module("phases.searches", __path__=[])
for _name, _classes in _SEARCH_MODULES.items():
    _add_module(f"phases.searches.{_name}", **_classes)
    vars(phases).update(_classes)
    phases.__all__.extend(_classes)
vars(sys.modules["jax_meabc.phases.searches.portfolio"]).update(Accounts=Accounts)
_add_module("phases.searches.episode", Episode=StagnationMonitor, score=stagnation.without_x)
_add_module(
    "phases.rounds",
    CYCLE=blocks.EVALS_PER_CYCLE,
    LEAST_BLOCK=blocks.MIN_BLOCK_SIZE,
    WORDS=random_bits.WORDS_PER_POINT,
    Block=EvaluatedBatch,
    Dice=RandomBits,
    Hearing=agreement.AgreementInfo,
    Search=search.RoundPhase,
    block_for=blocks.block_size_for,
    block_size=blocks.block_size,
    has_rounds=lambda phase: traits_of(phase).has_rounds,
    played=search.run_blocks,
    round_width=blocks.round_width,
    width_for=lambda width, dim: blocks.width_for(width, dim),
)
_add_module("model.task", Outputs=Outputs, Points=Points, Task=Task, take=points.take)
_add_module("model.checks", **{k: v for k, v in vars(checks).items() if not k.startswith("_")})
vars(colony).update(
    argbest=points.argbest,
    better=points.better,
    in_order=points.in_order,
    joined=points.joined,
    ranks=points.ranks,
)
vars(backend).update(
    drawn_once=backend.materialize_words,
    form=backend.platform_mode,
    in_either_form=backend.on_either_platform,
    least=backend.min_no_nan,
    once=backend.materialize,
    product=backend.matmul_tn,
    running_sum=backend.cumsum,
    side_by_side=backend.materialize_together,
    with_row=backend.set_row,
)
