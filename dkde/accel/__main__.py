"""``python -m dkde.accel script.py [arguments]``, or ``-m module``: run a program with `dkde.accel` installed."""

from __future__ import annotations

import argparse
import os
import runpy
import sys

from . import install


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m dkde.accel", description="Run a program with its KDEs on dkde.")
    parser.add_argument("-m", action="store_true", dest="is_module", help="the program is a module")
    parser.add_argument("program")
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    ours = 2 if sys.argv[1:2] == ["-m"] else 1  # what follows is the program's, whatever it looks like
    args = parser.parse_args(sys.argv[1 : ours + 1])
    sys.argv = sys.argv[ours:]
    if not (args.is_module or os.path.exists(args.program)):
        parser.error(f"there is no file {args.program!r}")
    install()
    if args.is_module:
        runpy.run_module(args.program, run_name="__main__", alter_sys=True)
    else:
        sys.path[: 0 if sys.flags.safe_path else 1] = [os.path.dirname(os.path.realpath(args.program))]
        runpy.run_path(args.program, run_name="__main__")


if __name__ == "__main__":
    main()
