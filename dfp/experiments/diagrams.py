"""The paper's two diagrams: a sample network, and the architecture of one player's model."""

from itertools import pairwise
from typing import Any

import keras
from matplotlib.figure import Figure

from dfp.games.interbank import InterBank
from dfp.policies.model import player_model
from dfp.policies.published import Published
from dfp.problem.grid import Grid
from dfp.problem.options import Training

# The layers that are drawn, with their colours. Slices and sums between them are skipped.
KINDS = {
    "InputLayer": "#FFFFFF",
    "ConcatenateState": "#E8E8E8",
    "Sequential": "#F6D492",
    "Rcost": "#A6D5F0",
    "Tcost": "#A6D5F0",
    "Add": "#FFFFFF",
}


def sample_network() -> Figure:
    """Three inputs, four hidden neurons and one output."""
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.add_subplot(xlim=(-0.4, 2.4), ylim=(-2, 2.4))
    axes.set_axis_off()
    layers = []
    for x, (title, letter, size) in enumerate(
        (("Input", "x", 3), ("Hidden", "y", 4), ("Output", "z", 1))
    ):
        axes.text(x, 2.15, f"{title} layer", ha="center")
        box = {"boxstyle": "circle,pad=0.5", "facecolor": ("white", "#F6D492", "#A6D5F0")[x]}
        heights = [(size - 1) / 2 - i for i in range(size)]
        layers.append(
            [
                axes.text(x, y, f"${letter}_{i + 1}$", ha="center", va="center", bbox=box)
                for i, y in enumerate(heights)
            ]
        )
    for sources, targets in pairwise(layers):
        for source in sources:
            for target in targets:
                _arrow(axes, source, target, "black", 0.0)
    return figure


def layer_graph(model: keras.Model) -> dict[str, tuple[str, list[str]]]:
    """Each drawn layer's kind, and the drawn layers that feed it, read from the model's config."""
    layers = {layer["name"]: layer for layer in model.get_config()["layers"]}

    def feeders(value: Any) -> list[str]:
        if isinstance(value, dict) and "keras_history" in value:
            name = value["keras_history"][0]
            return (
                [name]
                if layers[name]["class_name"] in KINDS
                else feeders(layers[name]["inbound_nodes"])
            )
        items = (
            value.values()
            if isinstance(value, dict)
            else value
            if isinstance(value, list | tuple)
            else ()
        )
        return sorted({name for item in items for name in feeders(item)})

    return {
        name: (layer["class_name"], feeders(layer["inbound_nodes"]))
        for name, layer in layers.items()
        if layer["class_name"] in KINDS
    }


def architecture() -> Figure:
    """The graph of a real model with three steps, under the paper's preset."""
    networks = Published(Grid(InterBank([1, 5, 7], horizon=3.0), 3), Training.paper().widths)
    graph = layer_graph(player_model(networks, 0, networks.subnets(hidden=True)))
    places = {
        "x0": (-0.8, 2.0),
        "noise": (1.0, 4.1),
        "belief": (0.9, 0.0),
        "tcost": (3.3, 1.0),
        "cost": (3.3, -0.3),
    }
    for step in range(3):
        places |= {
            f"seen_{step}": (step, 3.0),
            f"subnet_{step}": (step, 2.0),
            f"rcost_{step}": (step + 0.45, 1.0),
        }
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    axes = figure.add_subplot(xlim=(-1.1, 3.6), ylim=(-0.7, 4.5))
    axes.set_axis_off()
    boxes = {}
    for name, (kind, _) in graph.items():
        box = {"boxstyle": "round,pad=0.4", "facecolor": KINDS[kind]}
        boxes[name] = axes.text(
            *places[name], f"{kind}\n{name}", ha="center", va="center", bbox=box
        )
    for name, (kind, sources) in graph.items():
        for source in sources:
            faint = source in ("noise", "belief") or kind == "Add"
            bend = {
                ("noise", "rcost_0"): 0.25,
                ("noise", "rcost_1"): -0.3,
                ("noise", "rcost_2"): -0.7,
                ("x0", "rcost_0"): 0.15,
            }
            _arrow(
                axes,
                boxes[source],
                boxes[name],
                "grey" if faint else "black",
                bend.get((source, name), 0.0),
            )
    return figure


def _arrow(axes: Any, source: Any, target: Any, colour: str, bend: float) -> None:
    line = {"arrowstyle": "-|>", "color": colour, "connectionstyle": f"arc3,rad={bend}"}
    ends = {"patchA": source.get_bbox_patch(), "patchB": target.get_bbox_patch()}
    axes.annotate(
        "", target.get_position(), source.get_position(), arrowprops=line | ends, zorder=4
    )
