"""Tables and a plot of the measurements in a CSV file of compare.py's."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

# Each peer's name, colour and marker.
PEERS = {
    "mealpy": ("mealpy", "#D55E00", "s"),
    "niapy": ("NiaPy", "#E69F00", "D"),
    "scipy": ("SciPy", "#CC79A7", "P"),
    "pygmo": ("pygmo", "#009E73", "^"),
    "minionpy": ("minionpy", "#8C510A", "<"),
    "modcma": ("modcma", "#7B3294", ">"),
    "fcmaes": ("fcmaes", "#B8A600", "*"),
    "evosax": ("evosax", "#56B4E9", "v"),
    "plain": ("plain JAX", "#999999", "X"),
    "c": ("C loop", "#000000", "|"),
}
IN_PYTHON = ("mealpy", "niapy", "scipy")
# How many times our CPU time each peer's should be. None stands for every other algorithm.
TARGETS = {
    "mealpy": {None: 100},
    "niapy": {None: 100, "krill_herd": 150},
    "pygmo": {"pso": 4, "gwo": 4, "de": 2.5, "cmaes": 3},
    "evosax": {"de": 6, "cmaes": 1.5, "pso": 1},
    "plain": {"pso": 3, "gsa": 5},
    "c": {"pso": 0.5},
}


def figure(value):
    return f"{value:,.0f}" if value >= 100 or value == 0 else f"{value:.3g}"


def show(header, rows, left=1):
    print(
        "\n| " + " | ".join(header) + " |\n" + "|---" * left + "|--:" * (len(header) - left) + "|"
    )
    for row in rows:
        print("| " + " | ".join(v if isinstance(v, str) else figure(v) for v in row) + " |")


def ratio(peer, ours):
    targets = TARGETS.get(peer.library, {})
    times = peer.cpu_ns / ours.cpu_ns
    missed = times < targets.get(peer.algorithm, targets.get(None, 0))
    text = f"{times:,.0f}x" if times >= 10 else f"{times:.2g}x"
    return f"**{text}**" if missed else text


def headline(first):
    """Our default setting against each peer's fastest on the same JAX. Bold misses its target."""
    rows = {(row.algorithm, row.library): row for row in first.itertuples()}
    names = list(dict.fromkeys(first.algorithm))

    def ratios(name, libraries):
        ours = rows[name, "ours"]
        return [ratio(rows[name, peer], ours) if (name, peer) in rows else "" for peer in libraries]

    compiled = [peer for peer in PEERS if peer not in IN_PYTHON and peer in set(first.library)]
    table = [[f"`{name}`", *ratios(name, compiled)] for name in names]
    show(["", *(PEERS[peer][0] for peer in compiled)], [row for row in table if any(row[1:])])
    table = [
        [
            f"`{name}`",
            *ratios(name, IN_PYTHON),
            rows[name, "ours"].cpu_ns,
        ]
        for name in names
    ]
    show(["", *(PEERS[peer][0] for peer in IN_PYTHON), "Our time, ns"], table)


def settings(table):
    """CPU time in every setting, for the algorithms that were measured in several."""
    varied = table[table.algorithm.isin(table.algorithm[table.library == "pygmo"])]
    varied = varied[varied.library.isin(["ours", "evosax", "pygmo"])]
    wide = varied.pivot_table(
        "cpu_ns", ["jax", "dtype", "library", "function"], "algorithm", sort=False
    )
    rows = [[*key, *values] for key, values in zip(wide.index, wide.values, strict=True)]
    rows = [["" if value != value else value for value in row] for row in rows]
    show(["JAX", "Precision", "Library", "Function", *wide.columns], rows, left=4)


def plot(first, path):
    first = first[first.groupby("algorithm").library.transform("size") > 1]
    names = list(dict.fromkeys(first.algorithm))
    _, axes = plt.subplots(figsize=(8, 1.4 + 0.21 * len(names)), layout="constrained")
    for library, (label, colour, marker) in {
        "ours": ("jaxopt_swarm", "#0050A0", "o"),
        **PEERS,
    }.items():
        rows = first[first.library == library]
        places = [names.index(name) for name in rows.algorithm]
        axes.scatter(rows.cpu_ns, places, c=colour, marker=marker, label=label, zorder=2)
    axes.set_yticks(range(len(names)), names)
    axes.set(xscale="log", ylim=(len(names) - 0.4, -0.6))
    axes.set_xlabel("CPU nanoseconds per coordinate evaluated, 30-D Rastrigin (less is faster)")
    axes.grid(color="#E8E8E8")
    axes.figure.legend(
        loc="outside upper center", ncols=6, frameon=False, handletextpad=0, columnspacing=0.8
    )
    axes.figure.savefig(path, dpi=110)


if __name__ == "__main__":
    source = Path(sys.argv[1])
    table = pd.read_csv(source, dtype={"jax": str}, keep_default_na=False)
    # A library's first row has the oldest JAX, float32 if it can, and its own function if any.
    first = table.drop_duplicates(["algorithm", "library"])
    headline(first)
    settings(table)
    plot(first, source.with_suffix(".png"))
