"""Each solver for several objectives, as `solve(case, seed, budgets)`.

It returns the values of its feasible members after each budget. All keep 100, and run at their
defaults, which for pymoo's are those of their papers.
"""

import functools

import common  # noqa: F401  (64-bit mode)
import numpy as np

import jax_meabc as jm

SIZE = 100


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

    if name == "NSGA-III":
        return nsga3.NSGA3(_directions(objectives), pop_size=SIZE)
    return {"NSGA-II": nsga2.NSGA2, "SMS-EMOA": sms.SMSEMOA}[name](pop_size=SIZE)


def by_pymoo(name, case, seed, budgets):
    algorithm = pymoo_algorithm(name, case.n_obj)
    algorithm.setup(case, termination=("n_evals", budgets[-1]), seed=seed)
    fronts = []
    for budget in budgets:
        while algorithm.evaluator.n_eval < budget:
            algorithm.next()
        values, violations = algorithm.pop.get("F", "CV")
        fronts.append(values[violations[:, 0] <= 0])
    return fronts


def pygmo_problem(case):
    """pygmo's own C++ form of a ZDT or DTLZ problem."""
    import pygmo

    name = type(case).__name__
    if name.startswith("ZDT"):
        return pygmo.zdt(int(name[-1]), case.n_var)
    return pygmo.dtlz(int(name[-1]), case.n_var, case.n_obj, 100)


def moead(case, seed, budgets):
    import pygmo

    if case.n_ieq_constr:  # which it cannot take
        return None
    # A grid spreads the weights best, but with three objectives it has 91 or 105 of them.
    size, weights = {2: (SIZE, "grid"), 3: (91, "grid")}.get(case.n_obj, (SIZE, "low discrepancy"))
    fronts = []
    for budget in budgets:
        search = pygmo.moead(round(budget / size) - 1, weights, seed=seed)
        members = pygmo.population(pygmo_problem(case), size, seed=seed)
        fronts.append(pygmo.algorithm(search).evolve(members).get_f())
    return fronts


SOLVERS = {
    "meabc_pareto": ours,
    **{name: functools.partial(by_pymoo, name) for name in ("NSGA-II", "NSGA-III", "SMS-EMOA")},
    "MOEA/D": moead,
}
