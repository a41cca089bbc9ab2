"""The parts of a cycle. Each is a PyTree of settings, called as `phase(colony, key, task)`."""

from jax_meabc.phases.comparators.levy import LevyFlight
from jax_meabc.phases.comparators.one_fifth import OneFifthRule
from jax_meabc.phases.comparators.opposition import Opposition
from jax_meabc.phases.comparators.pattern_search import PatternSearch
from jax_meabc.phases.comparators.scale_factor import ScaleFactorEvolution
from jax_meabc.phases.custom import Custom
from jax_meabc.phases.employed import Employed
from jax_meabc.phases.fitness import RankFitness, ValueFitness
from jax_meabc.phases.golden_section import GoldenSection
from jax_meabc.phases.moves import BestSoFarMove, GuidedMove, ModifiedMove
from jax_meabc.phases.onlooker import Onlooker
from jax_meabc.phases.phase import Phase
from jax_meabc.phases.scout import RandomFlight, Scout, ShrinkingFlight
from jax_meabc.phases.searches.bees import Bees
from jax_meabc.phases.searches.gradient import Gradient
from jax_meabc.phases.searches.graft import Graft
from jax_meabc.phases.searches.matrix_adaptation import MatrixAdaptation
from jax_meabc.phases.searches.newton import Newton
from jax_meabc.phases.searches.portfolio import Portfolio
from jax_meabc.phases.searches.referee import Referee
from jax_meabc.phases.searches.restart import Restarting
from jax_meabc.phases.searches.success_history import SuccessHistory

__all__ = [
    "Bees",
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
    "Newton",
    "OneFifthRule",
    "Onlooker",
    "Opposition",
    "PatternSearch",
    "Phase",
    "Portfolio",
    "RandomFlight",
    "RankFitness",
    "Referee",
    "Restarting",
    "ScaleFactorEvolution",
    "Scout",
    "ShrinkingFlight",
    "SuccessHistory",
    "ValueFitness",
]
