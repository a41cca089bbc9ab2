"""The `jax-meabc` command, which turns its arguments into calls of the library."""

import argparse
import io
import json
import logging
import math
import operator
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import jax
import numpy as np

import jax_meabc as jm
from jax_meabc import algorithms, checks, problems
from jax_meabc.problems.files import is_reference, load_variable
from jax_meabc.pytree import PyTree, T
from jax_meabc.solver.job import DEFAULT_BUDGET
from jax_meabc.solver.result import format_point
from jax_meabc.storage.checkpoint import job_for_file

PLOT_MARKS = 1000  # the length of the history that `--plot` draws

EXIT_SUCCESS = 0
EXIT_ERROR = 1
EXIT_USAGE = 2
EXIT_INTERRUPTED = 130  # 128 + SIGINT, as shells report it


class _Parser(argparse.ArgumentParser):
    """A parser that reports an error in one line, without the usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(EXIT_USAGE, f"jax-meabc: error: {message} (see {self.prog} --help)\n")


def _parse_names(text: str) -> list[str]:
    """Split a list at its commas."""
    return [name.strip() for name in text.split(",") if name.strip()]


def _penalty(text: str) -> float | None:
    """Parse a number, or "none". argparse quotes this function's name if that fails."""
    return None if text.lower() == "none" else float(text)


def _build_parser() -> argparse.ArgumentParser:
    """Return the parser. Each command sets `handler` to the function that carries it out."""
    parser = _Parser(prog="jax-meabc", description="Global optimisation in JAX.")
    parser.add_argument("--version", action="version", version=jm.__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    listing = commands.add_parser("list", help="show the built-in problems and algorithms")
    listing.set_defaults(handler=_handle_list)

    run = commands.add_parser("run", help="solve one problem from several seeds")
    run.set_defaults(handler=_handle_run)
    run.add_argument("problem", metavar="NAME|FILE.py:VARIABLE")
    run.add_argument("--algorithm", metavar="A", help="a name or FILE.py:VARIABLE")
    run.add_argument("--seeds", type=int, default=16, metavar="N", help="runs (default: 16)")
    run.add_argument("--dim", type=int, metavar="N", help="variables of a built-in problem")
    run.add_argument("--patience", type=int, metavar="N", help="cycles to wait for a gain")
    run.add_argument(
        "--max-seconds", type=float, metavar="SECONDS", help="not counting compilation"
    )
    run.add_argument("--json", action="store_true", help="print JSON")
    run.add_argument("--plot", type=Path, metavar="FILE", help="draw the convergence, or the front")
    run.add_argument("--checkpoint", metavar="FILE", help="save here, and continue from here")
    run.add_argument("--checkpoint-every", type=float, default=60, metavar="SECONDS")
    _add_common_arguments(run, default_penalty="none")

    study = commands.add_parser("study", help="compare algorithms; by default, as the paper does")
    study.set_defaults(handler=_handle_study)
    study.add_argument("--out", required=True, metavar="DIR", help="made, or continued")
    for option in ("--problems", "--algorithms"):
        study.add_argument(option, type=_parse_names, help="names or FILE.py:VARIABLE, with commas")
    study.add_argument("--runs", type=int, default=100, metavar="N", help="(default: 100)")
    _add_common_arguments(study, default_penalty="1000")
    return parser


def _add_common_arguments(command: argparse.ArgumentParser, default_penalty: str) -> None:
    """Add the options that `run` and `study` share."""
    command.add_argument("--max-evals", type=float, default=DEFAULT_BUDGET, metavar="N")
    command.add_argument("--seed", type=int, default=0, help="from which all keys derive")
    command.add_argument(
        "--penalty",
        type=_penalty,
        default=default_penalty,
        help="for each broken constraint, or none for feasibility rules "
        f"(default: {default_penalty})",
    )
    command.add_argument("--float32", action="store_true", help="leave 64-bit mode off")
    command.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: on a terminal)",
    )


def _set_up(options: argparse.Namespace) -> None:
    """Configure JAX, and complete `options`. Unlike the library, the command owns its process."""
    jm.enable_fast_cpu_loops()
    logging.getLogger("jax").setLevel(logging.CRITICAL)  # it would repeat errors as tracebacks
    jax.config.update("jax_enable_x64", not options.float32)
    if options.progress is None:
        options.progress = sys.stderr.isatty()
    options.max_evals = checks.size("--max-evals", options.max_evals, 1)


def _handle_list(options: argparse.Namespace) -> int:
    """Print the built-in problems and algorithms."""
    print(f"{'id':<5}{'name':<21}{'variables':>9}{'optimum':>17}{'error':>8}")
    for entry in problems.CATALOGUE:
        print(
            f"{entry.id:<5}{entry.name:<21}{entry.dim:>9}{entry.optimum:>17.10g}{entry.error:>8g}"
        )
    print(f"\nalgorithms: {', '.join(algorithms.RECIPES)}")
    print("for least squares, levenberg_marquardt; for several objectives, meabc_pareto")
    return EXIT_SUCCESS


def _to_json_values(value: PyTree) -> PyTree:
    """Turn arrays into lists, with None for the numbers that JSON lacks."""
    listed = jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), value)
    return jax.tree.map(
        lambda v: None if isinstance(v, float) and not math.isfinite(v) else v, listed
    )


def _format_json(result: jm.Result, problem: jm.Problem, options: argparse.Namespace) -> str:
    """Return what `run --json` prints: a summary, the distinct answers, the best run and all."""

    def describe(result: jm.Result) -> dict[str, PyTree]:
        names = ("x", "fun", "nfev", "njev", "nit", "success", "status", "message", "violation")
        fields = {name: getattr(result, name) for name in names}
        if result.stderr is not None:
            fields["stderr"] = result.stderr
        if result.front is not None:
            fields["front"] = vars(result.front)
        return {name: _to_json_values(value) for name, value in fields.items()}

    summary = {
        "problem": options.problem,
        "algorithm": options.algorithm,
        "seeds": options.seeds,
        "success_rate": float(np.mean(np.asarray(result.success))),
        "mean_nfev": float(np.mean(np.asarray(result.nfev))),
    }
    if result.front is None:
        summary["minima"] = _to_json_values(vars(jm.minima(result, problem)))
    return json.dumps(
        summary | {"best": describe(result.best()), "runs": describe(result)}, default=repr
    )


def _format_front(run: jm.Result) -> str:
    """Return a line for each point of one run's front: its values, and then its variables."""
    front = run.front
    assert front is not None
    lines = ["\nthe best run's front:"] if front.count else []
    for row in range(int(front.count)):
        values = "".join(f"{value:>15.7g}" for value in front.fun[row])
        lines.append(f"{values}   {format_point(jax.tree.map(operator.itemgetter(row), front.x))}")
    return "\n".join(lines)


def _check_plot(path: Path) -> None:
    """Refuse a plot that cannot be saved. This comes before the run, so that no work is lost."""
    if not jm.study.plots.can_plot():
        raise ValueError(jm.study.plots.HOW_TO_PLOT)
    if path.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg") or not path.parent.is_dir():
        raise ValueError(
            f"--plot needs a .png, .svg, .pdf or .jpg in an existing folder, not {path}"
        )


def _load_problem(options: argparse.Namespace) -> tuple[jm.Problem, float | None]:
    """Return the problem, and its optimum if that is known."""
    if not is_reference(options.problem):
        benchmark = problems.info(options.problem, options.dim)
        return benchmark.problem(), benchmark.optimum
    if options.dim is not None:
        raise ValueError("--dim is for built-in problems; a file's bounds set its size")
    return load_variable(options.problem, jm.Problem), None


def _load_algorithm(options: argparse.Namespace) -> jm.Algorithm:
    """Return the algorithm, with the penalty if one is given."""
    name = options.algorithm
    algorithm = load_variable(name, jm.Algorithm) if is_reference(name) else algorithms.get(name)
    return algorithm if options.penalty is None else algorithm.replace(penalty=options.penalty)


def _solve(problem: jm.Problem, algorithm: jm.Algorithm, options: argparse.Namespace) -> jm.Result:
    """Make one run for each seed."""
    seeds = checks.size("--seeds", options.seeds, 1, checks.MAX_RUNS)
    return jm.run_batch(
        jax.random.split(jax.random.key(options.seed), seeds),
        problem,
        algorithm,
        max_evals=options.max_evals,
        patience=options.patience,
        max_seconds=options.max_seconds,
        history=PLOT_MARKS if options.plot and problem.objectives == 1 else 0,
        progress=options.progress,
        keep_state=False,
        checkpoint=options.checkpoint,
        checkpoint_every=options.checkpoint_every,
    )


def _handle_run(options: argparse.Namespace) -> int:
    """Solve one problem, and print the outcome. After Ctrl-C that is the outcome so far."""
    _set_up(options)
    if options.plot:
        _check_plot(options.plot)
    problem, optimum = _load_problem(options)
    if not options.algorithm:  # the library's default for this problem
        options.algorithm = job_for_file(options.checkpoint, problem, None).algorithm.name
    algorithm = _load_algorithm(options)
    try:
        result = _solve(problem, algorithm, options)
        exit_code = EXIT_SUCCESS
    except jm.Interrupted as interruption:
        result = interruption.result
        exit_code = EXIT_INTERRUPTED
        advice = f"; repeat the command to continue from {options.checkpoint}"
        print(f"jax-meabc: interrupted{advice if options.checkpoint else ''}", file=sys.stderr)
    title = f"{options.problem} by {algorithm.name}"
    goal = "" if problem.target is None else f", to a target of {float(problem.target):.10g}"
    if options.json:
        print(_format_json(result, problem, options))
    elif result.front is None:
        print(f"{title}{goal}\n{result}\n\nthe distinct answers:\n{jm.minima(result, problem)}")
    else:
        print(f"{title}\n{result}\n{_format_front(result.best())}")
    if options.plot and exit_code == EXIT_SUCCESS:
        if result.front is None:
            figure = jm.study.plots.batch_convergence(result, options.max_evals, optimum, title)
        else:
            figure = jm.study.plots.front(result.best(), title)
        figure.savefig(options.plot, dpi=150)
    return exit_code


def _load_references(names: list[str] | None, kind: type[T]) -> dict[str, T | str] | None:
    """Map each FILE.py:VARIABLE to its object, and each built-in name to itself."""
    if names is None:
        return None
    return {name: load_variable(name, kind) if is_reference(name) else name for name in names}


def _handle_study(options: argparse.Namespace) -> int:
    """Run or finish a study, write its report, and print each algorithm's averages."""
    _set_up(options)
    outcome = jm.study.run_study(
        options.out,
        _load_references(options.problems, jm.Problem),
        _load_references(options.algorithms, jm.Algorithm),
        runs=options.runs,
        max_evals=options.max_evals,
        seed=options.seed,
        penalty=options.penalty,
        float64=not options.float32,
        progress=options.progress,
    )
    page = jm.study.write_report(outcome, options.out)
    for name in outcome.algorithms:
        summaries = [outcome.cells[problem, name].summary for problem in outcome.problems]
        _, sr, afe, *_ = np.mean(summaries, axis=0)
        print(f"{name:>12}: {sr:5.1f}% success, {afe:9,.0f} evaluations on average")
    print(f"report: {page}")
    if not jm.study.plots.can_plot():
        print(f"{jm.study.plots.HOW_TO_PLOT}, then repeat the command")
    return EXIT_SUCCESS


def _show_warning(message: Warning | str, *details: object) -> None:
    """Print a warning in one line, without its place in the source."""
    print(f"jax-meabc: warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code. An error is one line."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # its encoding may lack a letter of a name
        sys.stdout.reconfigure(errors="backslashreplace")
    options = _build_parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            return int(options.handler(options))
    except KeyboardInterrupt:
        print("jax-meabc: interrupted", file=sys.stderr)
        return EXIT_INTERRUPTED
    except Exception as error:
        kind = "" if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: "
        print(f"jax-meabc: error: {kind}{' '.join(str(error).split())}", file=sys.stderr)
        return EXIT_ERROR
