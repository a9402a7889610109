"""Error by stage for last, averaged and alternating play: ``python -m experiments.beliefs``."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import dfp
from dfp.experiments.examples import EXAMPLES
from dfp.experiments.scores import errors_by_stage
from dfp.plots.style import style

HERE, STAGES = Path(__file__).resolve().parent, 16
RULES = {
    "last": dfp.Play(damping=False),
    "average": dfp.Play(belief="average"),
    "alternating": dfp.Play(order="alternating", damping=False),
    "last, damped (default)": dfp.Play(),
}


def main() -> None:
    """Write results/beliefs.csv and figures/beliefs.png."""
    games = {
        "inter-bank, 5 banks, 20 steps": (dfp.games.InterBank(EXAMPLES[5].x0), 20),
        "Cournot, 6 firms, 1 step": (dfp.games.Cournot(6), 1),
    }
    figure, rows = Figure(figsize=(9, 3.9), layout="constrained"), []
    for axes, (title, (game, steps)) in zip(figure.subplots(1, 2), games.items(), strict=True):
        for index, (rule, play) in enumerate(RULES.items()):
            errors = errors_by_stage(game, steps, game.equilibrium, STAGES, play)  # type: ignore[attr-defined]
            rows += [(title, rule, stage, error) for stage, error in enumerate(errors, 1)]
            line = ("-", "--", "-.", ":")[index]
            axes.semilogy(range(1, STAGES + 1), errors, line, label=rule, **style(index))
        axes.set(title=title, xlabel="stage", ylabel="worst relative L2 control error")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(HERE.parent / "figures" / "beliefs.png", dpi=100)
    table = pd.DataFrame(rows, columns=["game", "rule", "stage", "error"])
    table.to_csv(HERE / "results" / "beliefs.csv", index=False, float_format="%.3g")


if __name__ == "__main__":
    main()
