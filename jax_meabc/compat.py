"""Released names of modules, and of their members, that have moved. Importing this puts them back.

A class keeps the earlier names of its own members.
"""

import sys
import types

from jax_meabc import backend, checks, colony, phases, searches
from jax_meabc.evaluation import points
from jax_meabc.evaluation.points import Points
from jax_meabc.evaluation.task import Outputs, Task
from jax_meabc.searches import (
    Bees,
    EvaluatedBatch,
    Gradient,
    MatrixAdaptation,
    Newton,
    Portfolio,
    Racing,
    RandomBits,
    SuccessHistory,
    agreement,
    blocks,
    random_bits,
    search,
    stagnation,
)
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
