"""``python -m dkde [points.npy]``: build, stream updates and queries, and compare with an exact scan."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from . import DynamicKDE, __version__
from ._data.inputs import as_data
from ._methods import METHODS
from ._options.kernels import NAMES

_QUERIES, _SINGLES, _ROUNDS, _UPDATES = 500, 50, 4, 250


def _generate(count: int) -> np.ndarray:
    """Return points near a curved surface of four dimensions in 32."""
    rng = np.random.default_rng(0)
    surface = np.sin(rng.standard_normal((count, 4), np.float32) @ rng.standard_normal((4, 32), np.float32) / 2)
    return surface + 0.01 * rng.standard_normal((count, 32), np.float32)


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m dkde", description="Measure dkde's error and speed beside an exact scan."
    )
    parser.add_argument("points", nargs="?", help="an .npy file of shape (n, d); by default, generated data")
    parser.add_argument("--bandwidth", help="a number, scott, silverman or cv (default: scott; 0.2 for generated data)")
    parser.add_argument("--kernel", choices=NAMES, default="gaussian")
    parser.add_argument("--eps", type=float, default=0.1, help="relative error allowed (default: 0.1)")
    parser.add_argument("--method", choices=["auto", *sorted(METHODS)], default="auto")
    parser.add_argument("--size", type=int, default=1_000_000, help="points to generate (default: 1000000)")
    parser.add_argument("--version", action="version", version=f"dkde {__version__}")
    return parser


def _report(points: np.ndarray, bandwidth: Any, options: dict[str, Any]) -> None:
    if len(points) < 4:
        raise ValueError(f"there are {len(points)} points; at least 4 are needed")
    rng = np.random.default_rng(0)
    held = rng.choice(len(points), min(_QUERIES, len(points) // 2), replace=False)
    queries, data = points[held], np.delete(points, held, axis=0)

    def build() -> DynamicKDE:
        kde = DynamicKDE(data, bandwidth, seed=0, **options)
        kde.query(queries[0])
        return kde

    print(f"{len(data):,} points of {data.shape[1]} dimensions, {len(queries)} held-out queries")
    print("warming up; the first run compiles for about 30 s", flush=True)
    kde = build()
    bandwidth = kde.bandwidth
    exact = DynamicKDE(data, bandwidth, kernel=options["kernel"], eps=0, method="scan")
    for each in kde, exact:
        each.update(0, data[0])
        each.query(queries)
        each.query(queries[0])
    kde, seconds = _timed(build)
    kde.query(queries)
    print(f"{kde}\nbuilt in {seconds:.2f} s, holds {kde.nbytes / 1e6:,.1f} MB")

    errors, times, singles = [], np.zeros(5), queries[:_SINGLES]
    for _ in range(_ROUNDS):
        ids, moved = rng.choice(len(data), _UPDATES).tolist(), data[rng.choice(len(data), _UPDATES)]
        times[4] += _timed(lambda: list(map(kde.update, ids, moved)))[1] / _UPDATES  # noqa: B023
        list(map(exact.update, ids, moved))
        (answers, batch), (truth, exact_batch) = (
            _timed(lambda: kde.logpdf(queries)),
            _timed(lambda: exact.logpdf(queries)),
        )
        single, exact_single = (_timed(lambda e=e: list(map(e.query, singles)))[1] for e in (kde, exact))  # type: ignore[misc]
        times[:4] += (
            batch / len(queries),
            exact_batch / len(queries),
            single / len(singles),
            exact_single / len(singles),
        )
        errors.append(np.abs(np.expm1(np.subtract(answers, truth, out=np.zeros(len(truth)), where=answers != truth))))
    times *= 1e6 / _ROUNDS
    print(f"\n{'us per query':<16}{'dkde':>10}{'exact scan':>12}{'speed-up':>10}  method")
    for name, (own, scan), asked in ("in a batch", times[:2], queries[:16]), ("one at a time", times[2:4], queries[0]):
        print(f"{name:<16}{own:>10.1f}{scan:>12.1f}{scan / own:>9.1f}x  {kde.explain(asked).method}")
    print(f"\n{_ROUNDS * _UPDATES:,} updates between the queries took {times[4]:.1f} us each")
    print(
        f"relative error: mean {np.mean(errors):.2%}, worst {np.max(errors):.2%}; "
        f"{np.mean(np.array(errors) <= max(kde.eps, 1e-9)):.1%} of answers within eps = {kde.eps:g}"
    )


def main(arguments: list[str] | None = None) -> None:
    """Run the command."""
    parser = _parser()
    args = parser.parse_args(arguments)
    try:
        points = _generate(args.size) if args.points is None else as_data(np.load(args.points), args.points)
        bandwidth = args.bandwidth or ("0.2" if args.points is None else "scott")
        options = {"kernel": args.kernel, "eps": args.eps, "method": args.method}
        _report(points, bandwidth if bandwidth.isalpha() else float(bandwidth), options)
    except (OSError, EOFError, MemoryError, TypeError, ValueError) as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")


if __name__ == "__main__":
    main()
