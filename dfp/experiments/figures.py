"""Regenerate the paper's figures and table: ``python -m dfp.experiments.figures --out figures``."""

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import dfp
from dfp.experiments import command
from dfp.experiments.examples import EXAMPLES, preset
from dfp.runs import files


def make_parser() -> argparse.ArgumentParser:
    """The command's flags."""
    parser = argparse.ArgumentParser(
        prog="python -m dfp.experiments.figures",
        description="Redraw the paper's eleven figures and its table. Finished runs are reused.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "--out", type=Path, default=Path("figures"), help="folder for the figures (default figures)"
    )
    add("--preset", choices=("fast", "paper"), default="fast", help="how to train (default fast)")
    add("--tag", help="end the names of figures 3 to 11 with -TAG, to keep two sets side by side")
    add("--runs", type=Path, default=Path("runs"), help="folder of the run folders (default runs)")
    add(
        "--n",
        type=int,
        nargs="+",
        choices=tuple(EXAMPLES),
        default=tuple(EXAMPLES),
        help="only these examples",
    )
    add("--no-refine", action="store_true", help="skip the table's refined rows, the slowest part")
    add("--no-train", action="store_true", help="take the runs as they are, even if cut short")
    add("--quiet", action="store_true", help="print no progress")
    return parser


def job(args: argparse.Namespace) -> int:
    """Train what is missing, then draw."""
    args.out.mkdir(parents=True, exist_ok=True)
    command.load_tensorflow()
    from dfp.experiments import diagrams, panels, table
    from dfp.experiments.scores import score

    def save(name: str, figure: Any) -> None:
        for kind in ("png", "pdf"):
            path = args.out / f"{name}.{kind}"
            files.write_atomically(path, partial(figure.savefig, format=kind, dpi=100))
        if not args.quiet:
            print(f"Wrote {args.out / name}.png and .pdf", flush=True)

    save("01-sample-network", diagrams.sample_network())
    save("02-architecture", diagrams.architecture())
    options: dict[str, Any] = {"training": preset(args.preset), "progress": not args.quiet}
    rows = [table.published(example) for example in EXAMPLES.values()]
    tag = f"-{args.tag}" if args.tag else ""
    for place, (n, example) in enumerate(EXAMPLES.items()):
        if n not in args.n:
            continue
        game = dfp.games.InterBank(example.x0)
        folder = args.runs / (f"lq-n{n}" + "-paper" * (args.preset == "paper"))
        solution = (
            dfp.load(folder, game)
            if args.no_train
            else dfp.solve(game, example.steps, out=folder, **options)
        )
        scores = score(solution, example.paths)
        rows.append(table.measured(solution, scores))
        for index, (name, figure) in enumerate(
            panels.Results(example, solution, scores).figures().items()
        ):
            save(f"{3 + 3 * place + index:02d}-n{n}-{name}{tag}", figure)
        if args.preset == "fast" and not (args.no_refine or args.no_train):
            refined = dfp.refine(game, example.steps, out=f"{folder}-refine", **options)
            rows.append(table.measured(refined.fine, score(refined.fine, 2**16), refined))
    table.write(rows, args.out)
    if args.preset == "fast" and not args.no_train:
        save("contraction", panels.contraction([EXAMPLES[n] for n in sorted(set(args.n))]))
    print((args.out / "table.md").read_text(encoding="utf-8"), end="")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = make_parser().parse_args(argv)
    return command.run("dfp.experiments.figures", lambda: job(args))


if __name__ == "__main__":
    sys.exit(main())
