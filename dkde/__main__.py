"""``python -m dkde [FILE]``: score or draw a table, or measure speed and error."""

from __future__ import annotations

import argparse
import importlib.util
import sys
from pathlib import Path

from . import DynamicKDE, __version__
from ._command import measure, outputs, table
from ._data.inputs import as_data
from ._methods import METHODS
from ._options.kernels import NAMES

# From this many rows on, work is long enough to show progress.
_LONG = 50_000


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m dkde",
        description="Score or draw the rows of a file. With neither flag, measure error and speed beside a scan.",
    )
    parser.add_argument(
        "points",
        nargs="?",
        type=Path,
        metavar="FILE",
        help=".npy, delimited text or Parquet; by default, generated data",
    )
    parser.add_argument(
        "--columns", metavar="a,b", help="names or numbers of the columns to use (default: all of numbers)"
    )
    parser.add_argument(
        "--scores", type=Path, metavar="OUT.csv", help="write the rows with each one's log density under the others"
    )
    parser.add_argument("--plot", type=Path, metavar="OUT.png", help="draw the density of one or two columns")
    parser.add_argument(
        "--bandwidth",
        help="a number, auto, scott, silverman or cv (default: auto; scott for .npy; 0.2 for generated data)",
    )
    parser.add_argument("--kernel", choices=NAMES, default="gaussian")
    parser.add_argument("--eps", type=float, default=0.1, help="relative error allowed (default: 0.1)")
    parser.add_argument("--method", choices=["auto", *sorted(METHODS)], default="auto")
    parser.add_argument("--size", type=int, default=1_000_000, help="points to generate (default: 1000000)")
    parser.add_argument("--version", action="version", version=f"dkde {__version__}")
    return parser


def _check_outputs(args: argparse.Namespace) -> None:
    for path in filter(None, (args.scores, args.plot)):
        if args.points is None:
            raise ValueError("--scores and --plot need a FILE")
        if path.is_dir() or not path.parent.is_dir() or (path.exists() and path.samefile(args.points)):
            raise ValueError(
                f"{path} cannot be written; a file other than the input, in a folder that exists, is accepted"
            )


def _run(args: argparse.Namespace) -> None:
    _check_outputs(args)
    array = measure.generate(args.size) if args.points is None else table.read_array(args.points)
    rule = args.bandwidth or ("0.2" if args.points is None else "auto" if array is None else "scott")
    bandwidth, options = (
        rule if rule.isalpha() else float(rule),
        {"kernel": args.kernel, "eps": args.eps, "method": args.method},
    )
    if array is not None and not (args.points and (args.columns or args.scores or args.plot)):
        return measure.report(as_data(array, str(args.points)), bandwidth, options)
    notes, long = list[str](), args.points.stat().st_size > 20 * _LONG

    def report(step: str) -> None:
        if long:
            print(f"{step} ...", file=sys.stderr, flush=True)

    report(f"reading {args.points}")
    sheet = table.read_sheet(args.points, notes, report)
    points, names, kept = table.select(sheet, args.columns, notes)
    print(*notes, f"using {len(points):,} rows of the columns {', '.join(names)}", sep="\n", flush=True)
    if len(points) < 2:
        raise ValueError("fewer than two rows have a number in each of those columns")
    if not (args.scores or args.plot):
        return measure.report(as_data(points), bandwidth, options)
    axes = args.plot and outputs.new_axes(args.plot, len(names))
    report("choosing the bandwidth")
    kde = DynamicKDE(points, bandwidth, seed=0, **options)
    if args.scores:
        report("scoring")
        scores = kde.leave_one_out(progress=len(points) >= _LONG and importlib.util.find_spec("tqdm") is not None)
        outputs.write_scores(args.scores, sheet, kept, scores)
        print(f"wrote {args.scores}; the lowest log_density marks the oddest row")
    if args.plot:
        outputs.write_plot(args.plot, axes, kde, names)
        print(f"wrote {args.plot}")


def main(arguments: list[str] | None = None) -> None:
    """Run the command."""
    parser = _parser()
    args = parser.parse_args(arguments)
    try:
        _run(args)
    except (OSError, EOFError, ImportError, MemoryError, TypeError, ValueError) as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")


if __name__ == "__main__":
    main()
