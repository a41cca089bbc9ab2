"""Every pair of options meets in some problem, and plain NumPy confirms each success.

All problems are one: to bring a point (a, b) near one of `CENTRES`, or near both, with a cost for
any discrete variable that is not at its best. A constraint holds a + b at or above `LEAST_SUM`,
which moves both optima by `SHIFT`. Two objectives have the segment between them as their solutions.
"""

import collections
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_meabc as jm

CENTRES = np.array([[0.3, 0.6], [0.7, 0.2]])
LEAST_SUM = 1.3
SHIFT = 0.2
NOISE = 1e-4
CONSTRAINT_NOISE = 0.05
SEEDS = np.arange(3)

# The discrete variable of each kind of problem, and its best value.
DISCRETE = {
    "integer": (jm.Integer(-9, 9, shape=2), np.array([4, -7])),
    "choice": (jm.Choice(5, shape=2), np.array([3, 1])),
    "permutation": (jm.Permutation(4), np.array([2, 0, 3, 1])),
}
KINDS = ("bounds", "real", *DISCRETE)
CONSTRAINTS = ("none", "inequality", "equality", "noisy")


class Case(NamedTuple):
    kind: str
    constraint: str
    noisy: bool
    maximize: bool
    front: bool
    host: bool
    told: bool
    batch: bool
    float32: bool

    def __str__(self):
        flags = (name for name in self._fields[2:] if getattr(self, name))
        return "-".join([self.kind, self.constraint, *flags])

    @property
    def pairs(self):
        return set(itertools.combinations(zip(self._fields, self, strict=True), 2))

    @property
    def max_evals(self):
        """Under noise no descent follows an equality, whose slack takes this long to vanish."""
        return 60_000 if self.noisy and self.constraint == "equality" else 20_000

    @property
    def is_uncertain(self):
        """Whether no run can succeed: a front is made of single samples, which show no mean."""
        return self.front and self.constraint == "noisy"


POSSIBLE = [
    case
    for case in map(
        Case._make,
        itertools.product(KINDS, CONSTRAINTS, *[(False, True)] * (len(Case._fields) - 2)),
    )
    if case.noisy or case.constraint != "noisy"
]


def pairs_of(cases):
    return set().union(*(case.pairs for case in cases))


def choose_cases():
    """Choose greedily, with restarts, one case for each kind and constraint, and one more.

    A pair must meet in a case that is expected to pass, if there is any such case. So a front with
    a noisy constraint needs a case of its own.
    """
    rng = np.random.default_rng(0)
    every_pair = pairs_of(POSSIBLE)
    sound_pairs = pairs_of(case for case in POSSIBLE if not case.is_uncertain)
    covers = {
        case: case.pairs - sound_pairs if case.is_uncertain else case.pairs for case in POSSIBLE
    }
    cells = collections.defaultdict(list)
    for case in POSSIBLE:
        cells[None if case.is_uncertain else case[:2]].append(case)
    cells = list(cells.values())
    for _ in range(100):
        missing = set(every_pair)
        cases = []
        for number in rng.permutation(len(cells)):
            cases.append(max(cells[number], key=lambda c: len(covers[c] & missing) + rng.random()))
            missing -= covers[cases[-1]]
        if not missing:
            break
    return sorted(cases)


CASES = choose_cases()


def place(x):
    return x["place"] if isinstance(x, dict) else x


def costs(case, x, xp):
    """The objectives of a point without noise, as they are to be minimised."""
    distances = ((place(x)[None] - CENTRES[: 1 + case.front]) ** 2).sum(axis=1)
    wrong = xp.sum(x["k"] != DISCRETE[case.kind][1]) if case.kind in DISCRETE else 0
    return 1 + distances + wrong


def signs(case):
    return np.array([-1 if case.maximize else 1, 1][: 1 + case.front])


def shortfall(x):
    return LEAST_SUM - place(x).sum()


def make_objective(case, xp):
    def objective(x, *key):
        if not case.noisy:
            z = np.zeros(3)
        else:
            z = (
                np.random.default_rng(*key).normal(size=3)
                if xp is np
                else jax.random.normal(*key, (3,))
            )
        values = signs(case) * costs(case, x, xp) + NOISE * z[: 1 + case.front]
        values = values if case.front else values[0]
        return (
            (values, shortfall(x) + CONSTRAINT_NOISE * z[2])
            if case.constraint == "noisy"
            else values
        )

    return objective


def make_problem(case):
    dtype = np.float32 if case.float32 else np.float64
    lower, upper = np.full(2, 0.01, dtype), np.full(2, 2, dtype)
    if case.kind == "bounds":
        variables = (lower, upper)
    elif case.kind == "real":
        variables = (jm.Real(lower, upper, log=True),)
    else:
        variables = ({"place": jm.Real(lower, upper), "k": DISCRETE[case.kind][0]},)
    wrap = jm.host if case.host else lambda fn: fn
    constraints = {
        "inequality": {"inequalities": wrap(shortfall)},
        "equality": {"equalities": wrap(shortfall)},
        "noisy": {"inequalities": jm.from_aux(lambda aux: aux), "has_aux": True},
    }
    return jm.Problem(
        wrap(make_objective(case, np if case.host else jnp)),
        *variables,
        maximize=list(signs(case) < 0) if case.front else case.maximize,
        objectives=1 + case.front,
        noisy=case.noisy,
        **constraints.get(case.constraint, {}),
    )


def ask_and_tell(case, problem):
    """The runs of all seeds, whose points are evaluated here."""
    algorithm = jm.meabc_pareto(width=100) if case.front else jm.meabc_plus(width=50)
    problem = problem.replace(objective=None)
    objective = make_objective(case, np)
    rng = np.random.default_rng(0)

    def evaluate(x):
        rows = zip(*jax.tree.leaves(x), strict=True)
        outputs = [objective(jax.tree.structure(x).unflatten(row), rng) for row in rows]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)

    def drive(seeds, lift):
        ask = lift(lambda state: jm.ask(state, problem, algorithm))
        tell = lift(lambda state, values: jm.tell(state, values, problem, algorithm))
        state = lift(lambda seed: jm.init(seed, problem, algorithm, max_evals=case.max_evals))(
            seeds
        )
        while np.max(state.nfev) < case.max_evals:
            x = jax.device_get(ask(state))
            leading = (*np.shape(seeds), algorithm.width)
            flat = jax.tree.map(lambda leaf, n=leading: leaf.reshape(-1, *leaf.shape[len(n) :]), x)
            values = jax.tree.map(lambda v, n=leading: v.reshape(n + v.shape[1:]), evaluate(flat))
            state = tell(state, values)
        return jm.result_of(state, problem, algorithm)

    if case.batch:
        return list(drive(SEEDS, lambda fn: jax.jit(jax.vmap(fn))))
    return [drive(seed, lambda fn: fn) for seed in SEEDS]


def solve(case):
    problem = make_problem(case)
    if case.told:
        return ask_and_tell(case, problem)
    if case.batch:
        return list(jm.run_batch(SEEDS, problem, max_evals=case.max_evals))
    return [jm.run(seed, problem, max_evals=case.max_evals) for seed in SEEDS]


def confirm_point(case, x, fun):
    """Check one point's value and feasibility, and return its place along the optimal segment."""
    rounding = 10 * np.finfo(np.float32 if case.float32 else float).eps
    assert place(x).dtype == (np.float32 if case.float32 else np.float64)
    true_fun = signs(case) * costs(case, x, np)
    np.testing.assert_allclose(np.ravel(fun), true_fun, rounding, 6 * NOISE * case.noisy)

    assert np.all((place(x) >= np.float32(0.01)) & (place(x) <= 2))
    allowed = {"none": np.inf, "inequality": 0, "equality": 1e-4, "noisy": CONSTRAINT_NOISE / 5}
    excess = abs(shortfall(x)) if case.constraint == "equality" else shortfall(x)
    assert excess <= allowed[case.constraint] + rounding

    if case.kind in DISCRETE:
        np.testing.assert_array_equal(x["k"], DISCRETE[case.kind][1])
    first, last = CENTRES + SHIFT * (case.constraint != "none")
    along = np.clip(
        (place(x) - first) @ (last - first) / np.sum((last - first) ** 2), 0, case.front
    )
    distance = np.linalg.norm(place(x) - first - along * (last - first))
    assert distance < (0.05 if case.front or case.noisy else 0.005)
    return along


def confirm(case):
    results = jax.device_get(solve(case))
    assert any(result.success for result in results)
    for result in filter(lambda result: result.success, results):
        assert result.violation == 0
        confirm_point(case, result.x, result.fun)
        if case.front:
            x, fun, count = vars(result.front).values()
            along = [
                confirm_point(case, jax.tree.map(lambda leaf, i=i: leaf[i], x), fun[i])
                for i in range(count)
            ]
            assert np.diff(np.sort([0, *along, 1])).max() < 0.1  # it has its ends, and no gap
            minimised = signs(case) * fun[:count]
            assert not (minimised[:, None] < minimised[None]).all(axis=2).any()


def test_every_pair_is_covered_by_the_fewest_cases():
    assert pairs_of(CASES) == pairs_of(POSSIBLE)
    assert len(CASES) == len(KINDS) * len(CONSTRAINTS) + 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=str(case), marks=pytest.mark.xdist_group(f"pairs {case.kind}"))
        for case in CASES
        if not case.is_uncertain
    ],
)
def test_numpy_confirms_each_success(case):
    confirm(case)


@pytest.mark.slow
def test_a_front_with_a_noisy_constraint_does_not_claim_success():
    (case,) = (case for case in CASES if case.is_uncertain)
    for result in solve(case):
        assert (result.status, result.success) == (jm.Status.UNCERTAIN, False)
