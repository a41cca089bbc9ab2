"""Compare algorithms over problems, as the paper does, and report on the outcome."""

from jax_meabc.study import plots, statistics
from jax_meabc.study.cells import Cell
from jax_meabc.study.experiment import Study, load_study, run_study
from jax_meabc.study.report import write_report

__all__ = ["Cell", "Study", "load_study", "plots", "run_study", "statistics", "write_report"]
