"""The paper preset on ten banks with no early stopping: 200 epochs in each of four stages.

It takes about an hour on one core, and resumes from ``runs/``. After each stage it compares
the costs with the exact equilibrium's, on the training paths and on fresh ones.
"""

import warnings
from pathlib import Path

import pandas as pd

import dfp
from dfp.experiments.examples import EXAMPLES
from dfp.experiments.markdown import markdown, write_section
from dfp.experiments.scores import score, theory_of
from dfp.problem.grid import Grid, Stream, generator
from dfp.solvers.direct.sizes import PaperSizes

RESULTS = Path(__file__).parent / "results" / "protocol.csv"
EXAMPLE, STAGES = EXAMPLES[10], 4


def measure(solution: dfp.Solution) -> dict[str, float]:
    """Errors on fresh paths, and the mean excess over the exact costs on both sets of paths."""
    theory, grid = theory_of(solution), Grid(solution.game, solution.steps)
    noise = grid.noise(generator(0, Stream.TRAINING, 0), PaperSizes.paths)
    seen = grid.user_noise(noise[: int(PaperSizes.paths * (1 - PaperSizes.validation_share))])
    exact = theory.simulate(theory.gains(grid.steps), seen)[2].mean(dtype=float)
    scores = score(solution, EXAMPLE.paths)
    return {
        "control_error": scores.control_error,
        "l1_state_error": scores.state_error,
        "l1_mean_state_error": scores.mean_state_error,
        "excess_cost_trained": solution.simulate(seen).costs.mean(dtype=float) / exact - 1,
        "excess_cost_fresh": scores.costs.mean() / theory.costs(grid.steps).mean() - 1,
    }


def write_table() -> None:
    """That of docs/paper.md, from the stored results."""
    headings = {
        "stage": ("stage", "{}"),
        "control_error": ("control error", "{:.1%}"),
        "l1_state_error": ("L1: mean of max", "{:.2e}"),
        "l1_mean_state_error": ("max of mean", "{:.2e}"),
        "excess_cost_trained": ("mean cost over the equilibrium's: training paths", "{:+.2%}"),
        "excess_cost_fresh": ("fresh paths", "{:+.2%}"),
    }
    text = markdown(pd.read_csv(RESULTS), headings).strip()
    write_section(Path(__file__).parent.parent / "docs", "protocol", text)


def main() -> None:
    warnings.simplefilter("ignore", dfp.ConvergenceWarning)
    game, folder = dfp.games.InterBank(EXAMPLE.x0), Path("runs", "lq-n10-all-epochs")
    training = dfp.Training.paper(patience=None, evaluation_paths=2**12)
    rows = pd.read_csv(RESULTS).to_dict("records") if folder.exists() and RESULTS.exists() else []
    for stage in range(len(rows) + 1, STAGES + 1):
        play = dfp.Play(max_stages=stage)
        solution = dfp.solve(game, EXAMPLE.steps, play=play, training=training, out=folder)
        rows.append({"stage": stage} | measure(solution))
        pd.DataFrame(rows).to_csv(RESULTS, index=False, float_format="%.4g")
    write_table()


if __name__ == "__main__":
    main()
