"""Han, Jentzen and E's control problem by deep-fbsde-nn, in a process that never loads dfp.

``python -m experiments.fbsde_peer NOISE CONTROLS`` reads increments ``[P, steps, D]`` from one .npy
file, writes the controls along them to another, and prints one line of JSON.
"""

import contextlib
import json
import sys
import time
from importlib.metadata import version
from typing import Any

import numpy as np


def solve(noise: np.ndarray, out: str) -> dict[str, Any]:
    """Its Z is the gradient of the value, and the best control is minus that."""
    import torch
    from deep_fbsde_nn.equations import HJBEquation
    from deep_fbsde_nn.solvers import SolverConfig, StepwiseSolver

    paths, steps, size = noise.shape
    torch.manual_seed(0)
    wall = time.perf_counter()
    cpu = time.process_time()
    recipe = SolverConfig(
        batch_size=256, num_timesteps=steps, learning_rate=5e-4, num_iterations=3000, use_mlmc=False
    )
    with contextlib.redirect_stdout(sys.stderr):
        equation = HJBEquation(dimension=size, device=torch.device("cpu"))
        solver = StepwiseSolver(equation, recipe, device="cpu")
        solver.train()
    times = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
    x = torch.zeros(paths, size)
    controls = []
    with torch.no_grad():
        for step in range(steps):
            z = solver.model.z_nets[step - 1](x) if step else solver.model.Z0.expand(paths, size)
            controls.append(-z.numpy())
            x = x - 2 * z / steps + 2**0.5 * torch.tensor(noise[:, step], dtype=torch.float32)
    np.save(out, np.stack(controls, 1))
    return times | {"value": solver.predict().item(), "version": version("deep-fbsde-nn")}


if __name__ == "__main__":
    try:
        print(json.dumps(solve(np.load(sys.argv[1]), sys.argv[2])))
    except ImportError as error:
        print(json.dumps({"missing": str(error)}))
