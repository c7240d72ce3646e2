"""``dkde [FILE]``: draw a table, score its rows or find its outliers; or measure speed and error."""

from __future__ import annotations

import argparse
import contextlib
import sys
from functools import partial
from typing import Any

from . import DynamicKDE, __version__, warmup
from ._command import flags, measure, outputs, plots
from ._command.outliers import find_outliers
from ._command.selection import places_of, select
from ._data.inputs import as_data
from ._figures.groups import Fit
from ._figures.overlay import adaptive_fit
from ._files import opening
from ._files.notes import Notes
from ._files.sheet import Overrides, Sheet
from ._options.extras import can_import

# Rows from which work is long enough to show progress.
_LONG = 50_000
# Bytes from which a file takes long enough to read that the command says so.
_LONG_FILE = 10**6


def _needs_table(args: argparse.Namespace) -> bool:
    """Tell whether any flag asks for an output, for weights or for a domain."""
    return any((args.scores, args.plot, args.outliers, args.weights, args.bounds, args.periodic, args.log_scale))


def _is_adaptive(args: argparse.Namespace) -> bool:
    """Tell whether a picture is drawn by `AdaptiveKDE`, because no flag asks for a single kernel."""
    return not (args.bandwidth or args.kernel or args.method)


def _check(args: argparse.Namespace) -> None:
    written = list(filter(None, (args.scores, args.plot, args.outliers)))
    if args.points is None and _needs_table(args):
        raise ValueError("--scores and --plot need a FILE, as do --outliers, --weights and the domain's flags")
    if args.points is None and args.sheet is not None:
        raise ValueError("--sheet needs a FILE that is an .xlsx workbook")
    if not args.plot and (args.hue is not None or args.smoothing is not None):
        raise ValueError("--hue and --smoothing shape a picture; give --plot OUT.png too")
    if args.smoothing is not None and not _is_adaptive(args):
        raise ValueError("--smoothing has no effect with --bandwidth, --kernel or --method; give a wider --bandwidth")
    if args.header is not None and args.header < 0:
        raise ValueError(f"--header is {args.header}; a line's number from 1, or 0 for none, is accepted")
    if len({path.resolve() for path in written}) < len(written):
        raise ValueError("two outputs have one name; a file for each is accepted")
    for path in written:
        is_input = path.exists() and args.points.exists() and path.samefile(args.points)
        if path.is_dir() or not path.parent.is_dir() or is_input:
            raise ValueError(
                f"{path} cannot be written; a file other than the input, in a folder that exists, is accepted"
            )


def _report(step: str, is_long: bool) -> None:
    if is_long:
        print(f"{step} ...", file=sys.stderr, flush=True)


def _options(args: argparse.Namespace, default_rule: str) -> dict[str, Any]:
    rule = args.bandwidth or default_rule
    bandwidth = rule if rule.isalpha() else float(rule)
    return {
        "bandwidth": bandwidth,
        "kernel": args.kernel or "gaussian",
        "eps": args.eps,
        "method": args.method or "auto",
    }


def _use_density(args: argparse.Namespace, sheet: Sheet, options: dict[str, Any], notes: Notes) -> None:
    hue = [] if args.hue is None else [plots.hue_column(args.hue, sheet)]
    selection = select(sheet, args.columns, args.weights, notes, hue)
    labels = plots.read_groups(sheet, hue[0], selection.kept, notes) if hue else None
    points = selection.points
    is_long = sheet.count >= _LONG
    notes.tell(f"using {len(points):,} rows of the columns {', '.join(selection.names)}")
    notes.show()
    if len(points) < 2:
        raise ValueError("fewer than two rows have a number in each of those columns")
    domain = flags.domain_of(args, sheet, selection)
    if not (args.scores or args.plot):
        return measure.report(as_data(points), selection.weights, options | domain)
    if args.plot:
        plots.check_plot(args.plot, len(selection.names))
        if _is_adaptive(args):
            fit: Fit = partial(adaptive_fit(1.0 if args.smoothing is None else args.smoothing), eps=args.eps)
        else:
            fit = partial(DynamicKDE, seed=0, **options)
    if args.scores:
        _report("choosing the bandwidth", is_long)
        kde = DynamicKDE(points, weights=selection.weights, seed=0, **options, **domain)
        _report("scoring", is_long)
        scores = kde.leave_one_out(progress=is_long and can_import("tqdm.auto"))
        outputs.write_rows(args.scores, sheet, selection.kept, {"log_density": scores.tolist()})
        print(f"wrote {args.scores}; the lowest log_density marks the oddest row")
    if args.plot:
        _report("drawing", is_long)
        plots.write_plot(args.plot, selection, labels, domain, fit)
        print(f"wrote {args.plot}")


def _run(args: argparse.Namespace) -> None:
    _check(args)
    if args.warmup:
        warmup()
        if args.points is None:
            return None
    if args.points is None:
        return measure.report(measure.generate(args.size), None, _options(args, "0.2"))
    with opening.uncompressed_file(args.points) as path:
        name = str(args.points)
        array = opening.read_array(path)
        notes = Notes()
        options = _options(args, "auto" if array is None else "scott")
        if array is not None and not (_needs_table(args) or args.columns or args.sheet is not None):
            return measure.report(as_data(array, name), None, options)
        _report(f"reading {name}", path.stat().st_size > _LONG_FILE)
        try:
            overrides = Overrides(args.separator, args.header, args.encoding, args.sheet)
            sheet = opening.read_sheet(path, name, overrides, notes)
            if args.outliers:
                reserved = places_of(args.weights, sheet.names, "--weights") if args.weights else []
                _report("looking for outliers", sheet.count >= _LONG)
                find_outliers(args.outliers, sheet, args.columns, reserved, notes, sheet.count >= _LONG)
            if args.scores or args.plot or not args.outliers:
                _use_density(args, sheet, options, notes)
        finally:
            notes.show()


def main(arguments: list[str] | None = None) -> None:
    """Run the command."""
    for stream in sys.stdout, sys.stderr:
        with contextlib.suppress(AttributeError, ValueError):  # a name that the terminal cannot show must not stop it
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    parser = flags.new_parser(__version__)
    args = parser.parse_args(flags.with_full_flags(sys.argv[1:] if arguments is None else arguments))
    try:
        _run(args)
    except (OSError, EOFError, ImportError, MemoryError, TypeError, ValueError) as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")


if __name__ == "__main__":
    main()
