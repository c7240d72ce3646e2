"""The price of each unit of counted work, so that ways of doing a job can be compared without a clock.

Prices are about nanoseconds on one core of a recent x86 CPU. Only their ratios matter. A batch pays less than a single
query for the same work, because its reads come from the cache. ``python asv_benchmarks/costs.py`` measures the main
prices again.
"""

from __future__ import annotations

from .._engine.kernel import GAUSSIAN, TABLE, Kernel
from .._engine.store import Store

# Work in one compiled call: short enough that Ctrl-C is seen within a second.
PER_CALL = 3e8
# A scan of fewer values than this is over before other threads have woken.
SERIAL_SCAN = 2**19
# Fewer stencils of the lattice than this are done before other threads have woken.
SERIAL_STENCILS = 2000
# Fewer searches than this are done before other threads have woken.
SERIAL_SEARCHES = 8
# Fewer ranges than this are done before other threads have woken.
SERIAL_RANGES = 64
# A screen with less work than this is over before other threads have woken.
SERIAL_SCREEN = 5e4
# A grid's pass with less work than this is over before other threads have woken.
SERIAL_PASS = 1e6

# Queries.

# A scan's exponential costs as much as this many multiply-adds.
_EXPONENTIAL = 17
# What a search spends whatever it reads: sketching, solving for the level, and the call.
SEARCH = 3000.0
# Surveying the data, which comes before any index.
SURVEY = 1e7
# One image of one column, for each point in a product scan.
PRODUCT_FACTOR = 0.6
# Listing an image, beside its own sum.
LISTED_IMAGE = 150.0
# The work of a query's scan from which a lattice may be worth building.
LEAST_SCAN_FOR_LATTICE = 600.0
# Allocating a lattice and its sorting keys, however few the points are.
LATTICE_START = 1e6
# A part of a blend is priced on its own points. Most queries that ask it are nearer to other parts, and its index then
# reads little. That helps by about this many times.
POOLED_GAIN = 4
# An index is priced on stored points. A query far out in a tail reads about this many times fewer rows than they do.
FAR_GAIN = 16
# Finding the points for one step of a screen by near points.
NEAR_STEP = 500.0
# Setting up a round of the sample test, or a part of a scan, however few its queries and its points are.
SCREEN_CALL = 1e5
# Sums that together cost less than this are done before screening could have paid for its own setting up.
LEAST_SCREENED = 4e5

# Grids.

# Adding one of a point's 4**dims shares to its bin.
BIN_SHARE = 0.8
# Convolving and reading one node of the bins.
BIN_NODE = 5.0
# Finding the span of one row of nodes that a point's stamp reaches.
STAMP_ROW = 7.0
# Stamping one node with the Epanechnikov or tophat kernel.
STAMP_POLYNOMIAL = 0.4
# Stamping one node with a product of Gaussian factors.
STAMP_PRODUCT = 0.2
# The same for a point that is one of a group.
STAMP_GROUPED = 0.04
# Stamping one node with any other kernel, or working out one Gaussian factor.
STAMP_NODE = 2.0
# A small job may run in NumPy, which slows stamps down about this many times more than it does bins.
NUMPY_STAMP_HANDICAP = 10
# Putting one span of a row into running sums, however long it is.
RUNNING_SPAN = 120.0
# Sorting one point of a single column, and putting it into running sums.
RUNNING_POINT = 45.0
# Clearing and adding up one value of the sums that each thread keeps for itself.
PRIVATE_VALUE = 8.0
# Planning a pass for each Gaussian in the exponential kernel's mixture, all together.
MIXTURE_PLAN = 1e7
# Starting to ask for a grid's nodes as queries.
NODE_QUERIES_START = 3e8
# Building a method for those queries, for each point.
NODE_QUERIES_POINT = 600.0
# One point of a scan for one of those queries.
NODE_QUERY_PAIR = 2.0
# The most that one of those queries costs, since an index takes over from a long scan.
NODE_QUERY = 2e4

# Whole calls that `dkde.accel` takes over from another library.

# Checking a call's input and starting its threads.
ACCEL_CALL = 1e5
# Comparing one stored coordinate with its copy, which every call does.
ACCEL_COMPARE = 0.7
# Copying one stored coordinate, which only the first call does.
ACCEL_COPY = 15.0
# Scanning one pair of a point and a query.
ACCEL_PAIR = 1.2
# Each coordinate of such a pair.
ACCEL_PAIR_COORDINATE = 0.25
# Laying out one stored coordinate again, which every scan under a metric other than the Euclidean does.
ACCEL_LAY_OUT = 15.0
# Building an index, for each point. As much again may go on scans before it is built.
ACCEL_INDEX_POINT = 500.0
# An index's time as a share of the other library's. It was measured at a fifth or less, from 1 to 20 dimensions.
ACCEL_INDEX_SHARE = 0.25


def _row_bytes(store: Store) -> int:
    return store.dims * (4 if hasattr(store, "single") else 8)


def _kernel_value(kernel: Kernel) -> float:
    return {GAUSSIAN: 0.0, TABLE: 3.0}.get(kernel.code, 0.6) + (1.5 if kernel.radius else 0.0)


def _products(value_bytes: int, count: int) -> float:
    """Price so many multiply-adds in a matrix product."""
    return value_bytes * count / 170


def is_long_scan(store: Store, rows: int) -> bool:
    """Tell whether reading so many rows is worth sharing among threads."""
    return rows * (store.dims + 16) >= SERIAL_SCAN


def scan_point(store: Store, kernel: Kernel, batch: bool, dot_bytes: int | None) -> float:
    """Price one point of a scan that uses dot products of this width, or differences."""
    if not batch:  # a large single scan has every core, and an index has one
        shared = is_long_scan(store, store.used)
        return (3.0 + _kernel_value(kernel) + _row_bytes(store) / 23) * (0.6 if shared else 1.0)
    distance = 0.8 + 0.1 * store.dims if dot_bytes is None else _products(dot_bytes, _EXPONENTIAL + store.dims)
    return distance + _kernel_value(kernel)


def scan_mean_point(store: Store, kernel: Kernel, batch: bool, dot_bytes: int | None, width: int) -> float:
    """Price one point of a scan that also takes so many means."""
    if not batch:
        return 2 * scan_point(store, kernel, batch, dot_bytes) + 0.15 * width
    return scan_point(store, kernel, batch, dot_bytes) + _products(dot_bytes or 8, width + 3)


def float64_mean_pair(dims: int, width: int) -> float:
    """Price one pair of a point and a query, in a batch that takes so many means under the Gaussian in float64."""
    return _products(8, _EXPONENTIAL + dims + width + 3)


def row(store: Store, kernel: Kernel, batch: bool) -> float:
    """Price reading one row that an index has offered."""
    return 16.0 + _kernel_value(kernel) + _row_bytes(store) / (30 if batch else 10)


def bet_draw(store: Store, kernel: Kernel) -> float:
    """Price one draw of the sample test, for one query."""
    return 1.0 + _kernel_value(kernel) + _products(4, store.dims)


def drawn_point(store: Store) -> float:
    """Price drawing one point for the sample test, and laying it out."""
    return 60.0 + 4 * store.dims


def sketch_vector(batch: bool) -> float:
    """Price one unit of `Search.effort`."""
    return 0.75 if batch else 2.0


def build_point(store: Store) -> float:
    """Price building `cells`, for each point."""
    return 400.0 + 4 * store.dims


def changed_point(store: Store) -> float:
    """Price bringing an index up to date with one changed point."""
    return 3000.0 + 40 * store.dims


def stencil(nodes: int) -> float:
    """Price adding or reading one stencil of the lattice."""
    return 100.0 + nodes / 6


def stencil_column(nodes: int) -> float:
    """Price adding or reading one more column of values, in a stencil whose factors are known."""
    return 10.0 + nodes / 10
