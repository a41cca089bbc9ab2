"""The names under which files store what the code calls otherwise.

A checkpoint names each array by its path in the state, such as `memory.strategy.gaussian.mean`,
and a digest holds the names of an algorithm's classes. Stored names never change. So to rename a
field or a class, add it to a table here.
"""

import jax

from jax_meabc.pytree import PyTree
from jax_meabc.searches.agreement import RestartAgreement
from jax_meabc.searches.bees import Bees, BeesMemory
from jax_meabc.searches.descent.multistart import MultistartState
from jax_meabc.searches.descent.search import Newton
from jax_meabc.searches.gradient import GradientState
from jax_meabc.searches.maes.distribution import WeightedSums
from jax_meabc.searches.maes.search import MAESState, MatrixAdaptation
from jax_meabc.searches.racing import Race, Racing
from jax_meabc.searches.scheduler import Accounts
from jax_meabc.searches.shade import ShadeState, SuccessHistory
from jax_meabc.solver.rounds import PendingBlock

STORED_CLASSES: dict[type, str] = {Racing: "Referee"}

# An entry of `Colony.memory` is known by its type too, since a user's own may have any name.
STORED_ENTRIES: dict[tuple[str, type], str] = {
    (Bees.state_name, BeesMemory): "hive",
    (MatrixAdaptation.state_name, MAESState): "strategy",
    (Newton.state_name, MultistartState): "multistart",
    (Racing.state_name, Race): "race",
    (SuccessHistory.state_name, ShadeState): "population",
}

STORED_FIELDS: dict[type, dict[str, str]] = {
    Accounts: {"virtual_time": "debt", "success_rate": "credit", "best_owner": "holder"},
    BeesMemory: {"monitor": "episode", "num_unplaced": "unplaced"},
    GradientState: {"optimizer_state": "state", "monitor": "episode"},
    MAESState: {
        "num_blocks": "schedule.blocks",
        "monitor": "episode",
        "d": "steps",
        "bound_violation": "strays",
        "is_from_best": "near_best",
    },
    PendingBlock: {
        "num_done": "done",
        "improved_in_block": "improved",
        "improved_in_cycle": "progressed",
        "agreement": "tally",
    },
    Race: {
        "z_threshold": "needs",
        "lowest_raced": "luckiest",
        "num_blocks": "blocks",
        "incumbent_num_blocks": "recorded",
    },
    RestartAgreement: {
        "final_values": "endings",
        "num_disagreeing": "dissent",
        "previous_best": "leader",
    },
    ShadeState: {
        "memory_f": "scales",
        "memory_cr": "rates",
        "monitor": "episode",
        "parameters": "tried",
    },
    WeightedSums: {"d": "step"},
}


def stored_class_name(settings: object) -> str:
    """Return the stored name of a phase's or an algorithm's class."""
    return STORED_CLASSES.get(type(settings), type(settings).__name__)


def stored_field_name(owner: object, name: str) -> str:
    """Return the stored name of a field of `owner`."""
    return STORED_FIELDS.get(type(owner), {}).get(name, name)


def stored_leaves(tree: PyTree) -> dict[str, PyTree]:
    """Return the leaves under their stored paths, in the order of `jax.tree.leaves`."""
    leaves: dict[str, PyTree] = {}

    def visit(node: PyTree, path: tuple[str, ...]) -> None:
        children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
        for keys, child in children:
            if keys:
                visit(child, (*path, _stored_key(node, keys, child)))
            elif (name := ".".join(path)) in leaves:
                raise ValueError(
                    f"two parts of the state would both be stored as {name!r}; keep the state "
                    "of your own phase or search under another name"
                )
            else:  # a leaf is its own only child
                leaves[name] = child

    visit(tree, ())
    return leaves


def _stored_key(parent: PyTree, keys: jax.tree_util.KeyPath, child: PyTree) -> str:
    name = jax.tree_util.keystr(keys, simple=True, separator=".")
    if isinstance(parent, dict):
        return STORED_ENTRIES.get((name, type(child)), name)
    return stored_field_name(parent, name)
