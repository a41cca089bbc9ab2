"""Each solver for several objectives, as `solve(case, seed, budgets)`.

It returns the values of its feasible members after each budget. All keep 100. The peers run at
their defaults, but for the settings below, which did better on ZDT and DTLZ.
"""

import functools

import common  # noqa: F401  (64-bit mode)
import numpy as np

import jax_meabc as jm

SIZE = 100
OFFSPRING = 25  # in each of pymoo's generations, as in ours; its default of 100 converges later
MOEAD_SETTINGS = {"CR": 0.2, "F": 1.0}  # the best of six pairs
MAX_SMS_OBJECTIVES = 3  # with five, its hypervolumes are too slow


def ours(case, seed, budgets):
    def simulate(x):
        return case.evaluate(x, return_values_of=["F", "G"])

    problem = jm.Problem(
        jm.host(simulate, vectorized=True),
        case.xl.astype(float),
        case.xu.astype(float),
        objectives=case.n_obj,
        has_aux=True,
        inequalities=jm.from_aux(np.asarray) if case.n_ieq_constr else None,
    )
    fronts = (jm.run(seed, problem, max_evals=budget).front for budget in budgets)
    return [np.asarray(front.fun)[: int(front.count)] for front in fronts]


@functools.cache
def _directions(objectives):
    from pymoo.util.ref_dirs import get_reference_directions

    return get_reference_directions("energy", objectives, SIZE, seed=1)


def pymoo_algorithm(name, objectives):
    from pymoo.algorithms.moo import nsga2, nsga3, sms

    sizes = {"pop_size": SIZE, "n_offsprings": OFFSPRING}
    if name == "NSGA-III":
        return nsga3.NSGA3(_directions(objectives), **sizes)
    return {"NSGA-II": nsga2.NSGA2, "SMS-EMOA": sms.SMSEMOA}[name](**sizes)


def by_pymoo(name, case, seed, budgets):
    if name == "SMS-EMOA" and case.n_obj > MAX_SMS_OBJECTIVES:
        return None
    algorithm = pymoo_algorithm(name, case.n_obj)
    algorithm.setup(case, termination=("n_evals", budgets[-1]), seed=seed)
    fronts = []
    for budget in budgets:
        while algorithm.evaluator.n_eval < budget:
            algorithm.next()
        values, violations = algorithm.pop.get("F", "CV")
        fronts.append(values[violations[:, 0] <= 0])
    return fronts


class PygmoView:
    """A problem of pymoo's, for pygmo."""

    def __init__(self, case):
        self.case = case

    def fitness(self, x):
        return self.case.evaluate(x)

    def get_bounds(self):
        return self.case.bounds()

    def get_nobj(self):
        return self.case.n_obj


def pygmo_problem(case):
    """pygmo's own C++ form of the problem, where it has one."""
    import pygmo

    name = type(case).__name__
    if not name.startswith(("ZDT", "DTLZ")):
        return PygmoView(case)
    if name.startswith("ZDT"):
        return pygmo.zdt(int(name[-1]), case.n_var)
    return pygmo.dtlz(int(name[-1]), case.n_var, case.n_obj, 100)


def moead(case, seed, budgets):
    import pygmo

    if case.n_ieq_constr:  # which it cannot take
        return None
    # A grid spreads the weights best, but with three objectives it has no 100, so gets more.
    size, weights = {2: (SIZE, "grid"), 3: (105, "grid")}.get(case.n_obj, (SIZE, "low discrepancy"))
    fronts = []
    for budget in budgets:
        search = pygmo.moead(round(budget / size) - 1, weights, **MOEAD_SETTINGS, seed=seed)
        members = pygmo.population(pygmo_problem(case), size, seed=seed)
        fronts.append(pygmo.algorithm(search).evolve(members).get_f())
    return fronts


SOLVERS = {
    "meabc_pareto": ours,
    **{name: functools.partial(by_pymoo, name) for name in ("NSGA-II", "NSGA-III", "SMS-EMOA")},
    "MOEA/D": moead,
}
