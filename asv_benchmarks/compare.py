"""Compare dkde with other libraries at equal measured error. Prints a Markdown table and draws a plot."""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from benchmarks.datasets import BANDWIDTHS, FOLDER, load
from peers import PEERS, TARGET

import dkde

# Peers that get an environment of their own: STAG needs NumPy 1, and KeOps compiles C++ when it is imported.
_OWN_ENVIRONMENT = {"STAG": ["numpy<2", "stag"], "KeOps": ["pykeops", "setuptools"]}


def python_for(peer: str) -> str:
    if peer not in _OWN_ENVIRONMENT:
        return sys.executable
    python = FOLDER / peer / "bin" / "python"
    if not (FOLDER / peer / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", FOLDER / peer], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *_OWN_ENVIRONMENT[peer]], check=True)
        (FOLDER / peer / "ready").touch()
    return str(python)


def measure(peer: str, name: str, limit: float) -> list[dict]:
    """Return the settings that a peer finished within the limit."""
    command = [python_for(peer), str(Path(__file__).with_name("peers.py")), peer, name]
    try:
        done = subprocess.run(command, capture_output=True, timeout=limit)
        output = done.stdout
        if done.returncode:
            print(f"{peer} failed on {name}: {done.stderr.decode()[-300:]}", file=sys.stderr)
    except subprocess.TimeoutExpired as stopped:
        output = stopped.stdout or b""
    return [json.loads(line) for line in output.decode().splitlines() if line.startswith("{")]


def table_rows(name: str, peer: str, results: list[dict]) -> list[str]:
    """Show the fastest setting that meets the target, or else the most accurate; and for dkde, its default too."""
    if not results:
        return [f"| {name} | {peer} | none finished |" + " |" * 7]
    good = [result for result in results if result["p95"] <= TARGET]
    best = min(good, key=lambda r: r["query"]) if good else min(results, key=lambda r: r["p95"])
    return [
        f"| {name} | {peer} | {r['setting']}{'' if good else ' (misses)'} | {r['build']:.2f} | {r['query']:,.1f} | "
        f"{format(r['update'], '.0f') if r['update'] else 'rebuild'} | {r['memory']:,.0f} | "
        + " | ".join(f"{r[key]:.2g}" for key in ("mean", "p95", "worst"))
        + " |"
        for r in ([results[0]] if peer == "dkde" and best is not results[0] else []) + [best]
    ]


def draw(results: list[dict], names: list[str], path: str) -> None:
    figure, panels = plt.subplots(2, 4, figsize=(13, 6.5), sharey=True, layout="constrained")
    for panel, name in zip(panels.flat, names, strict=False):
        for colour, peer in enumerate(PEERS):
            own = sorted(
                (r["query"], np.clip(r["p95"], 1e-3, 3)) for r in results if (r["data"], r["peer"]) == (name, peer)
            )
            panel.loglog(
                *np.reshape(own, (-1, 2)).T, "osD^vPX*"[colour] + "-", color=f"C{colour}", label=peer, markersize=5
            )
        panel.axhline(TARGET, color="grey", linestyle=":")
        panel.set(title=name, xlabel="microseconds per query")
    for panel in panels.flat[len(names) :]:
        panel.axis("off")
    figure.supylabel("95th-percentile relative error (drawn within 0.001 to 3)", fontsize=10)
    panels.flat[-1].legend(*panels.flat[0].get_legend_handles_labels(), loc="center")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(BANDWIDTHS), help=", ".join(BANDWIDTHS))
    parser.add_argument(
        "--limit", type=float, default=40, help="seconds for all of one peer's settings on one data set"
    )
    parser.add_argument("--plot", default="comparison.png")
    args, results = parser.parse_args(), []
    print("| data | library | setting | build, s | query, µs | update, µs | peak MB | mean error | 95th | worst |")
    print("|---|---|---|--:|--:|--:|--:|--:|--:|--:|")
    for name in args.names:
        if not (path := FOLDER / f"{name}.truth.npy").exists():
            points, queries, h = load(name)
            np.save(path, dkde.DynamicKDE(points, h, eps=0, method="scan").query(queries))
        for peer in PEERS:
            results += (own := measure(peer, name, args.limit))
            print(*table_rows(name, peer, own), sep="\n", flush=True)
    draw(results, args.names, args.plot)


if __name__ == "__main__":
    main()
