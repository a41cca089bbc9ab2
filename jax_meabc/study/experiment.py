"""Run every algorithm on every problem, and keep the results in a folder."""

import collections
import concurrent.futures
import dataclasses
import math
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from tqdm.auto import tqdm

from jax_meabc import algorithms as recipes
from jax_meabc import checks
from jax_meabc.algorithms import Algorithm
from jax_meabc.api import run_batch
from jax_meabc.host_calls.workers import usable_cores
from jax_meabc.model.problem import Problem
from jax_meabc.problems import CATALOGUE, info
from jax_meabc.pytree import T
from jax_meabc.solver.job import DEFAULT_BUDGET, Job
from jax_meabc.solver.traced_job import trace_job
from jax_meabc.storage.archives import PathLike
from jax_meabc.storage.fingerprint import of_problem, settings_of
from jax_meabc.storage.former_recipes import former_recipes
from jax_meabc.study.cells import Cell, JsonObject
from jax_meabc.study.folder import Folder

PAPER_PENALTY = 1000.0  # for each violated constraint
HISTORY_MARKS = 200
MAX_RUNS = 1_000_000
MAX_COMPILER_THREADS = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """The outcome of a study, or as much of it as is finished.

    Attributes:
        settings: As in its `study.json`.
        cells: The results, by the names of the problem and of the algorithm.
    """

    settings: JsonObject
    cells: dict[tuple[str, str], Cell]

    @property
    def problems(self) -> list[str]:
        """The names of the problems, in the order given."""
        return [problem["name"] for problem in self.settings["problems"]]

    @property
    def algorithms(self) -> list[str]:
        """The names of the algorithms. A report compares the first with each of the others."""
        return list(self.settings["algorithms"])

    @property
    def built_in(self) -> list[str]:
        """The problems that are the paper's, and not merely named like them."""
        return [problem["name"] for problem in self.settings["problems"] if problem["built_in"]]


class _StudyProblem(NamedTuple):
    """A problem as a study needs it.

    Attributes:
        problem: What is solved.
        optimum: The value from which errors are measured.
        built_in: Whether it is one of the paper's.
    """

    problem: Problem
    optimum: float
    built_in: bool


def run_study(
    out: PathLike,
    problems: Mapping[str, Problem | str] | Iterable[str] | None = None,
    algorithms: Mapping[str, Algorithm | str] | Iterable[str] | None = None,
    *,
    runs: int = 100,
    max_evals: int = DEFAULT_BUDGET,
    seed: int = 0,
    penalty: float | None = PAPER_PENALTY,
    optima: Mapping[str, float] | None = None,
    float64: bool = True,
    progress: bool = False,
) -> Study:
    """Run a study into the folder `out`, or finish the one there. The defaults are the paper's.

    Args:
        problems, algorithms: Built-in names, or a dict from your names to objects.
        runs, max_evals: The number of runs of each algorithm on each problem, and their budget.
        seed: From which the keys of all runs derive.
        penalty: For algorithms given by name; None selects the feasibility rules.
        optima: What to measure your problems' errors from; by default the target, or else 0.
        float64: Whether 64-bit mode is on. Your own problems run in their bounds' dtype.
        progress: Show a progress bar.
    """
    runs = checks.size("runs", runs, 1, MAX_RUNS)
    seed = checks.size("seed", seed, 0)
    named_algorithms = _resolve_algorithms(algorithms, penalty)
    with jax.enable_x64(float64):
        named_problems = _resolve_problems(problems, optima or {})
        first_problem = next(iter(named_problems.values())).problem
        for algorithm in named_algorithms.values():  # each must accept the budget
            max_evals = int(Job.of(first_problem, algorithm).budget(max_evals))

        settings = {
            "runs": runs,
            "max_evals": max_evals,
            "seed": seed,
            "float64": bool(float64),
            "problems": [_describe_problem(*item) for item in named_problems.items()],
            "algorithms": {name: settings_of(each) for name, each in named_algorithms.items()},
        }
        by_format = zip(*map(former_recipes, named_algorithms.values()), strict=True)
        former = [dict(zip(named_algorithms, settings_of(each), strict=True)) for each in by_format]
        folder = Folder.open_or_create(out, settings, former)

        pairs = {
            (problem_name, algorithm_name): (entry.problem, algorithm)
            for problem_name, entry in named_problems.items()
            for algorithm_name, algorithm in named_algorithms.items()
        }
        finished = folder.read_cells()
        for names, cell in finished.items():
            folder.check_cell(*names, cell, trace_job(Job.of(*pairs[names])))

        todo = {names: pair for names, pair in pairs.items() if names not in finished}
        compiled = _compile_ahead(list(todo.values()), runs, float64)
        with tqdm(
            total=len(pairs), initial=len(finished), unit="cell", disable=not progress
        ) as bar:
            for (names, pair), _ in zip(todo.items(), compiled, strict=True):
                bar.set_postfix_str(" ".join(names))
                keys = _derive_keys(seed, runs, *names)
                result = run_batch(
                    keys, *pair, max_evals=max_evals, history=HISTORY_MARKS, keep_state=False
                )
                problem_name, _ = names
                cell = Cell.of(result, named_problems[problem_name].optimum)
                folder.write_cell(*names, cell, trace_job(Job.of(*pair)))
                bar.update()
    return load_study(out)


def load_study(folder: PathLike) -> Study:
    """Read the settings and the finished cells of the study in `folder`."""
    stored = Folder(folder)
    return Study(stored.settings, stored.read_cells())


def _index_by_name(kind: str, given: Mapping[str, T | str] | Iterable[str]) -> dict[str, T | str]:
    """Return the user's problems or algorithms as a dict. A built-in name is its own key."""
    named: dict[str, T | str]
    if isinstance(given, Mapping):
        named = {str(name): item for name, item in given.items()}
    else:
        names = [given] if isinstance(given, str) else list(given)
        if not all(isinstance(name, str) for name in names):
            raise TypeError(f"give {kind} as built-in names, or as a dict from names to objects")
        named = {name.lower(): name for name in names}
    if not named:
        raise ValueError(f"a study needs one or more {kind}")
    return named


def _resolve_algorithms(
    algorithms: Mapping[str, Algorithm | str] | Iterable[str] | None, penalty: float | None
) -> dict[str, Algorithm]:
    """Return the algorithms by name. None stands for all of the paper's."""
    if algorithms is None:
        algorithms = [recipe.__name__ for recipe in recipes.PAPER]
    return {
        name: recipes.get(given, penalty=penalty) if isinstance(given, str) else given
        for name, given in _index_by_name("algorithms", algorithms).items()
    }


def _resolve_problems(
    problems: Mapping[str, Problem | str] | Iterable[str] | None, optima: Mapping[str, float]
) -> dict[str, _StudyProblem]:
    """Return the problems by name, a built-in one by its id. None stands for all of those."""
    if problems is None:
        problems = [benchmark.id for benchmark in CATALOGUE]
    entries = {}
    for name, given in _index_by_name("problems", problems).items():
        if isinstance(given, str):
            benchmark = info(given)
            name = benchmark.id
            entry = _StudyProblem(benchmark.problem(), float(benchmark.optimum), built_in=True)
        else:
            target = Job.of(given, None).problem.target  # `Job.of` refuses what is no `Problem`
            if given.objectives > 1:
                raise ValueError(f"a study is of single objectives, but {name!r} has several")
            optimum = optima.get(name, 0.0 if target is None else target)
            optimum = float(optimum) if math.isfinite(optimum) else 0.0
            entry = _StudyProblem(given, optimum, built_in=False)
        if name in entries:
            raise ValueError(f"two problems are called {name!r}; list each once")
        entries[name] = entry
    if unknown := optima.keys() - entries.keys():
        raise ValueError(f"optima names {min(unknown)!r}, which is not among the problems")
    return entries


def _describe_problem(name: str, entry: _StudyProblem) -> JsonObject:
    """Return what `study.json` holds about one problem."""
    return {
        "name": name,
        "optimum": entry.optimum,
        "built_in": entry.built_in,
        "digest": of_problem(entry.problem),
    }


def _derive_keys(seed: int, runs: int, *names: str) -> np.ndarray:
    """Return the keys of one cell. Each has its own, for rank tests need independent samples."""
    entropy = [seed, *(zlib.crc32(name.encode()) for name in names)]
    return np.random.SeedSequence(entropy).generate_state(2 * runs).reshape(runs, 2)


def _compile_ahead(pairs: list[tuple[Problem, Algorithm]], runs: int, x64: bool) -> Iterator[None]:
    """Yield as each pair's program is ready, while other threads compile the next few."""

    def warm_up(problem: Problem, algorithm: Algorithm) -> None:
        """Compile the batch's program by running it for one cycle."""
        with jax.enable_x64(x64):  # the setting belongs to a thread
            if not trace_job(Job.of(problem, algorithm)).on_host and jax.process_count() == 1:
                keys = _derive_keys(0, runs)
                one_cycle = algorithm.sources + algorithm.cost
                run_batch(keys, problem, algorithm, max_evals=one_cycle, history=HISTORY_MARKS)

    threads = min(usable_cores(), MAX_COMPILER_THREADS)
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        pending = collections.deque(pool.submit(warm_up, *pair) for pair in pairs[:threads])
        for index in range(len(pairs)):
            if index + threads < len(pairs):
                pending.append(pool.submit(warm_up, *pairs[index + threads]))
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
