"""How time and memory grow with each size, and what small jobs cost. Rastrigin, float32. Linux."""

import json
import re
import subprocess
import sys
import time
from pathlib import Path

ALGORITHMS = ("pso", "gsa", "cmaes")
BASE = {"trials": 32, "dim": 30, "pop_size": 50, "steps": 100}
CHANGES = [
    {},
    {"trials": 320},
    {"trials": 3200},
    {"dim": 300},
    {"pop_size": 500},
    {"steps": 1000},
    {"trials": 320, "dim": 2},
    {"trials": 320, "dim": 4},
    {"trials": None},
]


def megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(name, trials, dim, pop_size, steps):
    import jaxopt_swarm as js

    algorithm, problem = js.algorithms.get(name, pop_size=pop_size), js.problems.get("f9", dim)

    def seconds(trials):
        started = time.process_time()
        js.run(algorithm, problem, 0, steps=steps, trials=trials).best_f.block_until_ready()
        return time.process_time() - started

    seconds(trials and 1)  # compiles
    timings = [seconds(trials)]
    while sum(timings) < 1.5:
        timings.append(seconds(trials))
    return min(timings), megabytes("VmHWM")


def main():
    print("CPU seconds, compilation apart (peak MB of the process)\n")
    print("| Change | " + " | ".join(ALGORITHMS) + " |\n|---" + "|--:" * len(ALGORITHMS) + "|")
    for change in CHANGES:
        cells = []
        for name in ALGORITHMS:
            case = json.dumps({"name": name, **BASE, **change})
            cpu, peak = json.loads(subprocess.check_output([sys.executable, __file__, case]))
            cells.append(f"{cpu:.3g} ({peak:.0f})")
        label = ", ".join(f"{key}={value}" for key, value in (change or BASE).items())
        print(f"| {label} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    print(json.dumps(measure(**json.loads(sys.argv[1])))) if sys.argv[1:] else main()
