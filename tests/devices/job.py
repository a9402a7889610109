"""Jobs that tests/devices/test_processes.py runs in processes of their own."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path


def nonlinear(out=None):
    """A short run that passes from lines to hidden layers."""
    import dfp
    from tests.cases.oracles import nonlinear_game
    from tests.helpers import solve

    training = dfp.Training(iterations=20, evaluation_paths=100)
    return solve(nonlinear_game("quartic"), 3, training=training, max_stages=9, out=out)


def watched(out, kind, before):
    """The function ``kind`` of `os`, which first calls ``before`` once ``out`` has a manifest."""
    real = getattr(os, kind)

    def call(*arguments):
        if Path(out, "run.json").exists():
            before()
        return real(*arguments)

    return call


def doomed(out, kind, count):
    """Run `nonlinear` until SIGKILL: at the count-th flush or rename, or after a delay."""
    import itertools
    import threading

    def die():
        os.kill(os.getpid(), signal.SIGKILL)

    def watch():
        while not Path(out, "policy-00001.npz").exists():
            time.sleep(0.005)
        time.sleep(float(count))
        die()

    if kind == "delay":
        threading.Thread(target=watch, daemon=True).start()
    else:
        calls = itertools.count(1)
        setattr(os, kind, watched(out, kind, lambda: next(calls) == int(count) and die()))
    nonlinear(out)
    time.sleep(60)  # a delay that outlasts the run still ends it


def workers(out, ports, victim, *flags):
    """Run the lq command on two loopback workers; kill worker ``victim`` after a checkpoint."""
    cluster, processes = {"worker": [f"127.0.0.1:{port}" for port in ports.split(",")]}, []
    for index in range(2):
        config = json.dumps({"cluster": cluster, "task": {"type": "worker", "index": index}})
        env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        folder = out if index == 0 else f"{out}-never"
        command = [sys.executable, "-m", "dfp.experiments.lq", "--out", folder, *flags]
        pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        processes.append(subprocess.Popen(command, env=env | {"TF_CONFIG": config}, **pipes))
    try:
        if victim != "none":
            for line in processes[0].stdout:
                if line.startswith("stage"):
                    break
            processes[int(victim)].kill()
        outputs = [process.communicate(timeout=400) for process in processes]
    finally:
        for process in processes:
            process.kill()
    print(
        json.dumps([[p.returncode, *output] for p, output in zip(processes, outputs, strict=True)])
    )


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
