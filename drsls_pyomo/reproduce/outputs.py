"""The paper's numerical section, and the comparison with the sharp bound: figures, numbers and a summary."""

from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.study import run_study
from ..plots.studies import plot_episodes, plot_state_plane, plot_study
from ..plots.style import save_figure
from ..support.arrays import as_count
from ..support.files import PathLike, make_folder, write_csv
from .episodes import episodes_case, summarise_episodes
from .experiments import PAPER, comparison_case, example_runs, mismatch_case


def _median(rows: list[dict[str, Any]], key: str) -> float | None:
    return float(np.median([row[key] for row in rows])) if rows else None


def summarise(study: str, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    summary = []
    for method in dict.fromkeys(row["method"] for row in rows):
        own = [row for row in rows if row["method"] == method]
        ran = [row for row in own if row["validation_cost"] is not None]
        promised = [row for row in ran if row["objective"] is not None]
        holds = sum(row["objective"] >= row["validation_cost"] for row in promised)
        summary.append(
            {
                "study": study,
                "method": method,
                "models": len(own),
                "feasible": len(ran),
                "meets_cvar": sum(row["validation_cvar"] <= 0 for row in ran),
                "breaks_cvar": sum(row["validation_cvar"] > 0 for row in ran),
                "cost_bound_holds": holds if promised else None,
                "cost_bound_fails": len(promised) - holds if promised else None,
                "median_objective": _median(promised, "objective"),
                "median_validation_cost": _median(ran, "validation_cost"),
            }
        )
    return summary


def _example(folder: Path, noise: str, seed: int) -> None:
    runs = example_runs(noise, seed)
    for kind, title in (
        ("predicted", "Predicted on the nominal model"),
        ("validation", "Validation on the true plant"),
    ):
        chosen = {method: samples for (which, method), samples in runs.items() if which == kind}
        save_figure(plot_state_plane(chosen, PAPER.upper["x1"], title), folder / f"{kind}_{noise}.png")
        rows = [
            {
                "method": method,
                "run": run,
                "k": k,
                "x1": x[0],
                "x2": x[1],
                "u1": inputs[k, 0] if k < len(inputs) else None,
            }
            for method, samples in chosen.items()
            for run, (states, inputs) in enumerate(zip(samples.states, samples.inputs, strict=True))
            for k, x in enumerate(states)
        ]
        write_csv(folder / f"{kind}_{noise}.csv", rows)


def reproduce(
    out: PathLike, noises: Sequence[str], models: int, seed: int, executor: Executor, progress: bool
) -> list[dict[str, Any]]:
    """Write everything into `out`, and return the summary. All data are simulated."""
    numbers = range(as_count(models, "--models"))
    as_count(seed, "--seed", 0)
    folder = make_folder(out)
    summary = []
    studies: list[tuple[str, Any, dict[str, Any]]] = [
        (f"mismatch_{noise}", mismatch_case, {"noise": noise}) for noise in noises
    ]
    for noise in noises:
        _example(folder, noise, seed)
    for name, function, settings in [*studies, ("comparison", comparison_case, {})]:
        cases = [{**settings, "model": model, "seed": seed} for model in numbers]
        results = run_study(function, cases, executor=executor, checkpoint=folder / "checkpoints", progress=progress)
        rows = [row for result in results for row in result]
        write_csv(folder / f"{name}.csv", rows)
        save_figure(plot_study(rows), folder / f"{name}.png")
        summary += summarise(name, rows)
    write_csv(folder / "summary.csv", summary)
    return summary


def redesign(out: PathLike, models: int, seed: int, executor: Executor, progress: bool) -> list[dict[str, Any]]:
    """The study of episodic redesign. Returns a row for each episode."""
    folder = make_folder(out)
    cases = [{"model": model, "seed": seed} for model in range(models)]
    results = run_study(episodes_case, cases, executor=executor, checkpoint=folder / "checkpoints", progress=progress)
    rows = [row for result in results for row in result]
    write_csv(folder / "episodes.csv", rows)
    save_figure(plot_episodes(rows), folder / "episodes.png")
    return summarise_episodes(rows)
