"""The ways to answer a query. Each is one file here that subclasses `Kind`, over routines from the engine.

`scan` sums every point. It uses the cheapest arithmetic whose rounding bound is under a quarter of `eps`, or under
5e-11 when `eps` is 0. "auto" compares counted work on a few stored points, separately for batches and for single
queries, and chooses again after 3n/4 changes. An `eps` below 1e-4 turns sampling off. For up to 16,384 points it first
scans, until that has cost some 50 ms of counted work.

Adding a method
---------------
1. Put its routines and its `State` in a new folder under `_engine/`.
2. Subclass `Kind` in a new file under `_methods/`. `forecast` and `cost` price a query, `build` and `follow` keep it up
   to date, and `answer` and `answer_one` answer. `trace` serves `explain`, and `reading` and `mover` serve `dkde.jit`.
   An index of candidates gets most of these from `Index`.
3. Add the class to the list below. `"auto"` tries the list in order. Files record its choice, so a method that it can
   choose also needs a format version whose reader accepts the name.

Carrying a new field further
----------------------------
docs/architecture.md says how to add a field to `Request`, and serve it by the scan. These are the later steps, as far
as the query needs them.

- **For speed**, serve it in `answer` of `index.py` or `lattice.py`, and take it out of `needs_scan`. To reach their
  routines, the field also goes into `Batch`, in `_engine/sampling/batch.py`. A method that cannot serve it passes the
  request to the scan, as `Sampler` does for gradients. A mean of something new needs no field: pass it as `values`, as
  `_regression/local.py` does.
- **For `AdaptiveKDE`**, put the public method in `_api/estimator.py`. `_adaptive/blend.py` turns slots into serials,
  and `_adaptive/sums.py` turns those into each part's own slots.
- **If the field has units**, as a level does, convert it before the request reaches a `Density`. From there on,
  everything is a weighted sum of kernel values.
- **If the result can be negative**, return it as a mean weighted by the terms, beside `logs`, as values are. Estimates
  normalise only `logs`. The short path at the top of `Answers.add` is for answers that have nothing but `logs`.
- **If the result is not divided by the total weight**, multiply it by the fade, which `SingleEstimate` keeps in its
  `Decay`. Stored weights are true ones only up to that factor.
- **If points count unequally**, as they do with values, state the error against the plain sum. Images and far parts are
  dropped when they are small beside that sum, whatever they carry.
- **If the field is about the total**, it must not reach the terms unchanged, and `take` would copy it to each. Share it
  out or clear it where the terms are asked for: in `_at_images` of `_core/folding.py`, and in `_Adder` of
  `_adaptive/sums.py`. Both already share out slacks, which are how an exact search or a lattice gets by on a small sum.

A search for `width` and `excluded` finds every place where the present fields are handled.
"""

from __future__ import annotations

from .._options.checks import as_choice
from .cells import CellsIndex
from .kind import Kind, ScanKind
from .lattice import LatticeMethod
from .lsh import LshIndex
from .sampler import Sampler

# "auto" takes the first of these whose counted work is below the scan's.
_KINDS: list[type[Kind]] = [LatticeMethod, LshIndex, CellsIndex, ScanKind, Sampler]
METHODS = {kind.name: kind for kind in _KINDS}


def as_method(name: object) -> str:
    """Check the `method` argument."""
    return as_choice(name, "method", ["auto", *sorted(METHODS)])
