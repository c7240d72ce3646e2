"""What compiled code needs from Numba and the CPU. Nothing here knows of densities.

- **Arrays travel in a `State`**, which reaches a routine as one pointer. Its class documents each field. A routine may
  assign only to a scalar declared as a `Count` or an `Amount`; LLVM takes the rest as fixed during a call.
- **Python calls only an `@entry`**, whose annotations give each array's dtype and axes. `warmup` compiles from those. A
  `@helper` or `@inline` has no machine code of its own. `machine/pipeline.py` builds it into each entry that uses it,
  which halves a first compile. That file and `cache.py` lean on Numba's internals. If one has changed, `fallback.py`
  lets stock Numba take over.
- **There is one `prange`**, in `machine/parallel.py`. It calls serial routines by address, so each compiles once, and
  raises their errors as they are.
- **Vectors are explicit.** `machine/simd.py` has the type and its operations, and LLVM splits them to fit the CPU. It
  does not unroll or vectorise loops.

Threads and forks
-----------------
- One thread at a time gets Numba's pool, and the others work serially. This is safe on every threading layer. On
  `workqueue`, do not run your own parallel code in another thread meanwhile: that layer aborts on a second user.
- `NUMBA_NUM_THREADS` and `numba.set_num_threads` limit the threads. The answers do not depend on their number.
- The same holds for the calls of `dkde.jit`, from any thread or `prange` loop.
- A fork waits for any update, index build or compile that another thread is in.
- A child forked after the parent ran a parallel routine works serially, because GNU OpenMP would kill it otherwise. A
  spawned child has its own pool. With `tbb`, Numba may print a warning at the fork, which does not affect dkde.
- Once dkde has used Numba's pool, GNU OpenMP kills a forked child that runs parallel Numba code of your own. Spawn such
  workers, or set `NUMBA_THREADING_LAYER=forksafe`. `dkde.accel` never starts that pool, so it needs neither.
- When several busy processes share the cores, set `OMP_WAIT_POLICY=passive` so that idle threads do not spin.

The cache
---------
Each routine is compiled at its first use and cached beside the package, or in the user's cache folder if that is
read-only. `NUMBA_CACHE_DIR` chooses another. A warm cache in any of these three is used, even when it is read-only;
`DKDE_ONLY_CACHE_DIR=1` ignores all but `NUMBA_CACHE_DIR`, to fill that folder or to time a first run. Processes may
share a cache. If nothing can be written, each process compiles again. Cache names and a handle's type include a digest
of the engine's source, so after an upgrade neither dkde nor your own cached functions run stale code.

dkde trims Numba's compile pipeline and keeps its own cache, through some of Numba's internals. If one of those is
missing or has changed, it warns once and stock Numba takes over, with the same answers and a longer first compile.
`DKDE_STOCK_NUMBA=1` asks for that from the start. Stock Numba reads only the first writable cache folder. On Windows,
where its own test of a denied folder would hang, it is given no cache unless its first choice is writable: set
`NUMBA_CACHE_DIR` for a read-only install.
"""
