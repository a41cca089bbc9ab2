"""The tables and the plot of `quality.py`."""

import numpy as np
from common import table

GROUPS = {
    "f1–5 separable": range(5),
    "f6–24 the rest": range(5, 24),
    "unimodal": [0, 1, *range(4, 14)],
    "f15–24 multimodal": range(14, 24),
}


def _geometric_mean(costs):
    known = costs[costs < np.inf]
    return float(np.exp(np.log(known).mean())) if len(known) else None


def _mean_costs(result):
    """The share of runs that succeed, and the evaluations of all runs for each success."""
    solved = np.isfinite(result[..., -1])
    shares = solved.mean(axis=1)
    with np.errstate(divide="ignore"):
        costs = result[..., 0].sum(axis=1) / solved.sum(axis=1)
    cells = [
        f"{share:.0%}, {cost:,.0f}" if share else "0%"
        for share, cost in zip(shares, costs, strict=True)
    ]
    return [*cells, int(np.sum(shares >= 0.9)), _geometric_mean(costs)]


def _median_costs(result):
    """The evaluations of the median run, if it succeeds."""
    costs = np.median(result[..., -1], axis=1)
    cells = [f"{cost:,.0f}" if cost < np.inf else None for cost in costs]
    return [*cells, None, _geometric_mean(costs)]


def by_problem(title, names, results):
    columns = {"problem": [*names, "solved in 90% of runs", "geometric mean, where solved"]}
    for solver, result in results.items():
        columns[solver] = _mean_costs(result)
        columns[f"{solver}, median"] = _median_costs(result)
    table(title, list(columns), zip(*columns.values(), strict=True))


def by_budget(title, options, results):
    marks = [options.budget // 20, options.budget // 4, options.budget]
    groups = GROUPS if options.suite == "bbob" and not options.problems else {}

    def row(solver):
        spent = results[solver][..., 0]
        hits = results[solver][..., 1:]
        shares = [np.mean(hits <= mark) for mark in marks]
        shares += [np.isfinite(hits[list(group)]).mean() for group in groups.values()]
        costs = [float(spent[groups["unimodal"]].mean())] if groups else []
        return solver, *(f"{share:.3f}" for share in shares), *costs

    header = [f"after {mark:,}" for mark in marks]
    if groups:
        header += [*groups, "evaluations, unimodal"]
    table(title, ["solver", *header], map(row, results))


def _median_run(outcomes):
    """The runs that succeed, if any do, and the median run's evaluations, or else its error."""
    hit, error = np.median(outcomes, axis=0)
    solved = np.isfinite(outcomes[:, 0]).sum()
    median = f"{hit:,.0f}" if hit < np.inf else f"error {error:.3g}"
    return f"{solved} of {len(outcomes)}, {median}" if solved else median


def _label(entry):
    return entry.name + " (held out)" * entry.is_held_out


def by_entry(title, entries, solvers, results):
    def row(entry, outcomes):
        return _label(entry), f"{entry.budget:,}", *map(_median_run, outcomes)

    table(f"{title}: medians", ["problem", "budget", *solvers], map(row, entries, results))


def by_rounds(title, entries, solvers, results):
    def cell(rounds):
        solved = int(np.isfinite(rounds).sum())
        median = f"{np.median(rounds):,.0f}" if np.median(rounds) < np.inf else "–"
        return median + f" ({solved} of {len(rounds)})" * (0 < solved < len(rounds))

    def row(entry, outcomes):
        return _label(entry), f"{entry.budget:,}", *map(cell, outcomes)

    header = ["problem-variables-width", "budget", *solvers]
    table(f"{title}: the median rounds to the target", header, map(row, entries, results))


def by_mark(fractions, title, entries, solvers, results):
    def row(entry, outcomes):
        values = np.array(outcomes)  # by solver, instance and mark
        gaps = (values - values.min(axis=(0, 2), keepdims=True)).mean(axis=1)
        return _label(entry), *(" / ".join(f"{gap:.3g}" for gap in own) for own in gaps)

    marks = " / ".join(f"{fraction * entries[0].budget:,.0f}" for fraction in fractions)
    title += f": the mean gap to the best value that any solver found, after {marks} evaluations"
    table(title, ["problem", *solvers], map(row, entries, results))


def plot(title, options, results):
    from matplotlib.figure import Figure

    figure = Figure((6, 3.4), layout="constrained")
    panel = figure.subplots()
    marks = np.geomspace(20, options.budget, 200)
    for solver, result in results.items():
        shares = [np.mean(result[..., 1:] <= mark) for mark in marks]
        panel.semilogx(marks, shares, label=solver, linewidth=3 if solver == "meabc_plus" else 1.3)
    panel.set(xlabel="evaluations", ylabel="share of targets reached", title=title, ylim=(0, None))
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(frameon=False)
    figure.savefig(options.plot, dpi=100)
