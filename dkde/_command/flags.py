"""The command's flags."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import Any

from .._files.sheet import Sheet
from .._methods import METHODS
from .._options.kernels import NAMES
from .selection import Selection, places_of

# The flags that each release added. A flag may be shortened, and a short form keeps the meaning it first had.
_RELEASED = {
    "0.2": "--help --version --columns --plot --scores --bandwidth --kernel --eps --method --size",
    "0.3": "--outliers --weights --bounds --periodic --log-scale --separator --header --encoding",
    "0.4": "--warmup --hue --smoothing --sheet",
}


def new_parser(version: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dkde",
        description="Draw a table, score its rows or find its outliers. With no output, measure error and speed.",
    )
    add = parser.add_argument
    kinds = "text, which may be gzipped, .xlsx, Parquet or .npy; - for standard input; by default, generated data"
    add("points", nargs="?", type=Path, metavar="FILE", help=kinds)
    add("--columns", metavar="a,b", help="names or numbers of the columns to use (default: all measurements)")
    add("--warmup", action="store_true", help="compile everything now, so that no later run has to")
    add("--version", action="version", version=f"dkde {version}")

    add = parser.add_argument_group("outputs").add_argument
    add("--plot", type=Path, metavar="OUT.png", help="draw one or two columns, or a corner plot of up to 8")
    add("--outliers", type=Path, metavar="OUT.csv", help="write the rows with how odd each is, and print the oddest")
    add("--scores", type=Path, metavar="OUT.csv", help="write the rows with each one's log density under the others")
    add("--hue", metavar="COLUMN", help="draw a density for each value of this column")
    add("--smoothing", type=float, metavar="S", help="larger draws smoother, and smaller with more detail (default: 1)")

    add = parser.add_argument_group("the density").add_argument
    rules = "a number, auto, scott, silverman, cv or shared (default: auto; scott for .npy; 0.2 for generated data)"
    add("--bandwidth", help=rules)
    add("--kernel", choices=NAMES, help="(default: gaussian)")
    add("--eps", type=float, default=0.1, help="relative error allowed (default: 0.1)")
    add("--method", choices=["auto", *sorted(METHODS)], help="(default: auto)")
    add("--weights", metavar="COLUMN", help="how much each row matters")
    add("--bounds", metavar="a=0:,b=-180:180", help="the range of some columns; a side may be left open")
    add("--periodic", metavar="a,b", help="columns that wrap at their bounds")
    add("--log-scale", metavar="a,b", help="columns that are smoothed in their log")
    add("--size", type=int, default=1_000_000, help="points to generate (default: 1000000)")

    add = parser.add_argument_group("reading, to overrule a guess").add_argument
    add("--separator", metavar="CHARACTER", help="what is between cells; also tab, or space for any run of both")
    add("--header", type=int, metavar="LINE", help="the line that has the names, from 1; 0 for none")
    add("--encoding", metavar="NAME", help="such as utf-8, cp1252 or gbk")
    add("--sheet", metavar="NAME", help="the sheet of a workbook (default: the first that holds a table)")
    return parser


def _full_flag(given: str) -> str:
    """Expand a shortened flag as the earliest release with a flag of that prefix did. Leave anything else as it is."""
    if given.startswith("--"):
        for flags in _RELEASED.values():
            if matches := [flag for flag in flags.split() if flag.startswith(given)]:
                return matches[0] if len(matches) == 1 else given
    return given


def with_full_flags(arguments: list[str]) -> list[str]:
    """Spell out shortened flags, which newer flags could make ambiguous."""
    end = arguments.index("--") if "--" in arguments else len(arguments)
    parts = (argument.partition("=") for argument in arguments[:end])
    return [_full_flag(flag) + sign + value for flag, sign, value in parts] + arguments[end:]


def domain_of(args: argparse.Namespace, sheet: Sheet, selection: Selection) -> dict[str, Any]:
    """Return the constructor's `bounds`, `periodic` and `log_scale`, where the flags give them."""

    def among_used(words: str, flag: str) -> list[int]:
        places = places_of(words, sheet.names, flag)
        if unused := [sheet.names[j] for j in places if j not in selection.columns]:
            raise ValueError(f"{flag} has {unused[0]!r}; the columns in use are accepted: {', '.join(selection.names)}")
        return [selection.columns.index(j) for j in places]

    domain: dict[str, Any] = {}
    for name, flag in ("periodic", "--periodic"), ("log_scale", "--log-scale"):
        if getattr(args, name):
            domain[name] = among_used(getattr(args, name), flag)
    if args.bounds:
        for part in re.split(r"(?<=[\d:.f]),", args.bounds):
            column, _, ends = part.rpartition("=")
            try:
                low, high = (float(end) if end.strip() else None for end in ends.split(":"))
            except ValueError:
                raise ValueError(
                    f"--bounds has {part!r}; column=low:high, with either end left out, is accepted"
                ) from None
            if not column and len(selection.columns) > 1:
                raise ValueError(f"--bounds has {part!r}, which names no column; column=low:high is accepted")
            domain.setdefault("bounds", {})[among_used(column, "--bounds")[0] if column else 0] = low, high
    for j in domain.get("periodic", ()):
        if None in domain.get("bounds", {}).get(j, [None]):
            name = selection.names[j]
            raise ValueError(f"--periodic has {name!r}, which needs two bounds; give them as in --bounds {name}=0:360")
    return domain
