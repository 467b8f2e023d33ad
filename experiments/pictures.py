"""Draw the manual's pictures. Those of results are drawn from the tables in its pages."""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxpso

DOCS = Path(__file__).parents[1] / "docs"
OURS, RIVAL = "tab:blue", "tab:gray"
MARKERS = "os^vDPX"


def table_under(page: str, command: str) -> pandas.DataFrame:
    """The first table that a command has written into a page, by its first column."""
    text = (DOCS / "results" / page).read_text("utf-8").split(f"experiment {command}\n```")[1]
    lines = text[text.index("\n|") :].strip().split("\n\n")[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line[1:-1].split("|")] for line in lines)
    table = pandas.DataFrame(rows, columns=header).replace(r"\\", "", regex=True)
    return table.set_index(header[0])


def _numbers(column: pandas.Series) -> pandas.Series:
    return pandas.to_numeric(column.str.replace(",", ""), errors="coerce")


def _axes(height: float = 3.2) -> Axes:
    ax = pyplot.figure(figsize=(8, height), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def swarm() -> Figure:
    """The README's picture."""
    figure, (left, right) = pyplot.subplots(ncols=2, figsize=(11, 3.6), layout="constrained")
    problem = jaxpso.suites.get("g24")
    state = jaxpso.init(problem, jaxpso.psoepc(), key=0)
    for _ in range(3):
        state = jaxpso.step(state)
    jaxpso.plots.plane(problem, state, ax=left).set_title("g24: a swarm after three generations")

    names = ["hybrid", "psoepc", "deps", "ipso", "micro_pso"]
    study = jaxpso.compare(names, "g09", runs=25, max_evals=100_000, history=True)
    optimum = jaxpso.suites.get("g09").optimum
    jaxpso.plots.convergence(study.results["g09"], optimum=optimum, ax=right)
    right.set_title("g09: 25 runs of each algorithm")
    return figure


def default_solver() -> Figure:
    """The default solver's parts, and what passes between them."""
    ax = _axes(4)
    ax.set(xlim=(0, 10), ylim=(0, 10))
    ax.axis("off")
    boxes = {
        "Scheduler\nchooses the next turn": (5, 9.1),
        "Explorers (global)\nswarm, CMA-ES,\ncoordinate scan, annealing": (1.7, 5),
        "Descents (local)\nSQP from one\nstarting point": (8.3, 5),
        "The run's best point": (5, 0.7),
    }
    frame = {"boxstyle": "round,pad=0.7", "facecolor": "aliceblue", "edgecolor": OURS}
    scheduler, explorers, descents, best = (
        ax.text(*place, text, ha="center", va="center", size=11, bbox=frame)
        for text, place in boxes.items()
    )
    arrows = [
        (scheduler, explorers, "->", "generations", (2.5, 7.6)),
        (scheduler, descents, "->", "one descent", (7.5, 7.6)),
        (explorers, descents, "->", "starting points", (5.2, 5.4)),
        (explorers, best, "<->", "better points;\nrestarts", (2.5, 2.2)),
        (descents, best, "<->", "better points;\nstarting points", (7.6, 2.2)),
    ]
    for start, end, style, label, place in arrows:
        ends = {"patchA": start.get_bbox_patch(), "patchB": end.get_bbox_patch()}
        arrow = {"arrowstyle": style, "shrinkA": 4, "shrinkB": 4} | ends
        ax.annotate("", end.get_position(), start.get_position(), arrowprops=arrow)
        ax.text(*place, label, ha="center", va="center", style="italic")
    return ax.figure


def cec2006() -> Figure:
    """The evaluations to success, beside the winner's."""
    table, ax = table_under("competitions.md", "cec2006 protocol")[:-1], _axes()
    winner, ours = _numbers(table.iloc[:, 0]), _numbers(table.iloc[:, -2])
    ax.vlines(table.index, ours, winner, color="lightgray")
    ax.plot(winner, "s", color=RIVAL, label="εDE, the winner")
    ax.plot(ours, "o", color=OURS, label="the default solver, without derivatives")
    ax.set(yscale="log", ylabel="mean evaluations to success")
    ax.tick_params(axis="x", rotation=90)
    ax.figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return ax.figure


def ablation() -> Figure:
    """What each of the default solver's parts is worth."""
    table, ax = table_under("parts.md", "ablation --data inputData"), _axes(3.8)
    factors = _numbers(table.iloc[:, -1]).sort_values()
    ax.barh(factors.index, factors - 1, left=1, color=OURS)
    ax.set(xscale="log", xlabel="times the evaluations without the part, on problems that need it")
    return ax.figure


def few_calls() -> Figure:
    """The share of runs that succeed within each budget."""
    table = table_under("simulators.md", "simulators few-calls")
    groups = table.groupby(level=0, sort=False)
    figure, axes = pyplot.subplots(
        1, len(groups), figsize=(8, 3), sharey=True, layout="constrained"
    )
    for ax, (name, rows) in zip(axes, groups, strict=True):
        for index, (runs, solver, *successes) in enumerate(rows.to_numpy()):
            shares = 100 * np.array(successes, int) / int(runs)
            colour = OURS if solver == "hybrid" else RIVAL
            ax.plot(["50", "100", "300"], shares, marker=MARKERS[index], color=colour, label=solver)
        ax.set_title(name, size=10)
        ax.set(xlabel="calls", ylim=(0, 103))
        ax.legend(frameon=False, fontsize=8)
    axes[0].set_ylabel("successful runs, %")
    return figure


def throughput() -> Figure:
    """The rates on g07, on two versions of JAX."""
    commands = {"JAX 0.10": "throughput", "the newest JAX": "--newest throughput"}
    figure, axes = pyplot.subplots(
        1, 2, figsize=(8, 3), sharex=True, sharey=True, layout="constrained"
    )
    for ax, (title, command) in zip(axes, commands.items(), strict=True):
        rates = _numbers(table_under("speed.md", command).iloc[::-1, 0])
        colours = [
            RIVAL if name.startswith(("evosax", "pygmo", "a loop")) else OURS
            for name in rates.index
        ]
        ax.barh(rates.index, rates, color=colours)
        ax.set(title=title, xlabel="million evaluations a second")
    return figure


def mw() -> Figure:
    """Each solver's median hypervolume, as a share of the best on that problem."""
    volumes, ax = table_under("fronts.md", "fronts mw").iloc[:, :-2].apply(_numbers), _axes()
    shares = 100 * volumes.div(volumes.max(axis=1), axis=0)
    for marker, solver in zip(MARKERS, ["hybrid", *volumes.columns[:4]], strict=False):
        colour, fill = (OURS, "full") if solver == "hybrid" else (RIVAL, "none")
        ax.plot(shares[solver].clip(lower=70), marker, color=colour, fillstyle=fill, label=solver)
    ax.set_yticks([70, 80, 90, 100], ["≤ 70", "80", "90", "100"])
    ax.set_ylabel("hypervolume, % of the best")
    ax.tick_params(axis="x", rotation=90)
    ax.figure.legend(loc="outside upper center", ncols=5, frameon=False)
    return ax.figure


PICTURES = {
    "swarm": swarm,
    "default-solver": default_solver,
    "results/cec2006": cec2006,
    "results/ablation": ablation,
    "results/few-calls": few_calls,
    "results/throughput": throughput,
    "results/mw": mw,
}


def draw(names: list[str]) -> None:
    """Write these pictures into `docs`."""
    jax.config.update("jax_enable_x64", True)
    for name in names:
        PICTURES[name]().savefig(DOCS / f"{name}.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PICTURES, default=list(PICTURES))
    draw(parser.parse_args().only)
