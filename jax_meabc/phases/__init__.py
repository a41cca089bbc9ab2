"""The parts of a cycle. Each is a PyTree of settings, called as `phase(colony, key, task)`."""

from jax_meabc.phases.custom import Custom
from jax_meabc.phases.employed import Employed
from jax_meabc.phases.fitness import RankFitness, ValueFitness
from jax_meabc.phases.golden_section import GoldenSection
from jax_meabc.phases.gradient import Gradient
from jax_meabc.phases.graft import Graft
from jax_meabc.phases.levy import LevyFlight
from jax_meabc.phases.matrix_adaptation import MatrixAdaptation
from jax_meabc.phases.moves import BestSoFarMove, GuidedMove, ModifiedMove
from jax_meabc.phases.one_fifth import OneFifthRule
from jax_meabc.phases.onlooker import Onlooker
from jax_meabc.phases.opposition import Opposition
from jax_meabc.phases.pattern_search import PatternSearch
from jax_meabc.phases.phase import Phase
from jax_meabc.phases.portfolio import Portfolio
from jax_meabc.phases.restart import Restarting
from jax_meabc.phases.scale_factor import ScaleFactorEvolution
from jax_meabc.phases.scout import RandomFlight, Scout, ShrinkingFlight
from jax_meabc.phases.success_history import SuccessHistory

__all__ = [
    "BestSoFarMove",
    "Custom",
    "Employed",
    "GoldenSection",
    "Gradient",
    "Graft",
    "GuidedMove",
    "LevyFlight",
    "MatrixAdaptation",
    "ModifiedMove",
    "OneFifthRule",
    "Onlooker",
    "Opposition",
    "PatternSearch",
    "Phase",
    "Portfolio",
    "RandomFlight",
    "RankFitness",
    "Restarting",
    "ScaleFactorEvolution",
    "Scout",
    "ShrinkingFlight",
    "SuccessHistory",
    "ValueFitness",
]
