"""What is written today has the keys of the kept runs. Each format adds to those of the last."""

import json

import numpy as np
import pytest

from dfp import stored
from tests.cases.endless import Saver
from tests.cases.kept import FORMAT_6, format_6_run
from tests.cases.small import pair
from tests.helpers import DATA, solve


def keys(folder):
    """Those of the manifest and of the newest arrays."""
    manifest = json.loads((folder / "run.json").read_text())
    settings = manifest["settings"]
    parts = (
        manifest,
        manifest["result"],
        settings,
        settings["game"],
        settings["play"],
        settings["training"],
    )
    arrays = (np.load(max(folder.glob(f"{kind}-*.npz"))) for kind in ("policy", "state"))
    return [set(part) for part in (*parts, *arrays)]


def kept_keys(name):
    expected = keys(DATA / "format-5" / name)
    expected[2] |= {"start", "groups", "mean_field"}
    expected[5] |= {"particles"}
    return expected


def test_the_direct_method(solved, folder):
    assert keys(folder) == kept_keys("direct")


@pytest.mark.parametrize("name", FORMAT_6)
def test_format_6(name, tmp_path):
    format_6_run(name, tmp_path, stages=1)
    expected = keys(DATA / "format-6" / name)
    expected[2] |= {"groups", "mean_field"}
    expected[5] |= {"particles"}
    if "solver/after_lines" in expected[-1]:
        expected[-1] |= {"solver/wide", "solver/after_wide"}
    assert keys(tmp_path) == expected


@pytest.mark.parametrize(
    ("name", "game", "options", "optional"),
    [
        ("constraints", pair(), dict(steps=2), set()),
        (
            "stationary",
            Saver().game(),
            dict(dt=0.5, information="closed-loop"),
            {"solver/after_lines", "solver/wide", "solver/after_wide"},
        ),
    ],
)
def test_the_other_methods(name, game, options, optional, tmp_path):
    """An ``optional`` key has a default, and the kept run does without it."""
    solve(game, out=tmp_path, max_stages=1, **options)
    expected = kept_keys(name)
    expected[-1] |= optional
    assert keys(tmp_path) == expected


def test_a_field_may_differ_from_its_key():
    state = np.load(max((DATA / "format-4" / "newton").glob("state-*.npz")))
    assert "solver/jumps" in state and stored.by_field({"jumps": 3}, stored.NEWTON) == {"hops": 3}
