"""Queries and changes from inside a user's compiled code.

A *lease* lets routines change the stored points without Python. Its *journal* lists those changes, so that Python can
catch up. A call takes these steps.

1. A function of `jit.py` turns its point into an array, and calls `ask` or `change` in `gate.py`. Only these two are
   compiled into the user's function. They call the rest by address.
2. A query takes one seat at the gate, and a change takes all of them. The gate's table gives the routine and its state.
3. For a query, `asking.py` maps the point to a row, and adds up its images. Each sum goes to the planner's own method
   through a `Reading`, and to an exact one if that has no answer.
4. For a change, `lease.py` writes to the arrays of `Contents`, notes the change in a journal, and calls `move` for the
   one or two methods that queries read.
5. If the table is empty, the routine declines, or no seat comes free for some milliseconds, the gate calls
   `Handles._serve`, in `_api/handles.py`. That takes the write lock, serves the call by the ordinary Python path, and
   has a `Workspace`, in `_core/workspace.py`, fill the table again.

During a lease, Python's own counts are out of date. So whoever next takes the estimator's lock first empties the table
and ends the lease. The journal then becomes one `Change`, which `Planner.follow` hands to the methods that have not
seen it. Growth, new choices and rebuilds all happen there, as they do after any other change.

Python serves the first gradient and the first change, a change after the journal's 256 to 1,024 entries are used, and
any change that needs more room, a first weight other than 1 or a new sum of the weights. It also serves a query that
needs a recentred copy or has too many images to list. `placing.py` and `images.py` repeat, for one point, what
`Domain`, `Coordinates` and `_core/images.py` do for many, and `tests/jit/` checks that they agree.
"""
