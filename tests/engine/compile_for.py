"""Compile every routine for a named x86-64 CPU, and run none, so that any x86-64 machine can check every form.

    python tests/engine/compile_for.py icelake-server CACHE_FOLDER

LLVM aborts the process on an instruction that does not exist, so this is a script and not a test.
"""

import os
import sys

_AVX2 = "sse4.2 popcnt avx avx2 fma bmi bmi2 lzcnt"
# Each CPU's features, and what its machine code must and must not hold.
CPUS = {
    "generic": ("", ["pmullw"], ["ymm", "zmm"]),
    "haswell": (_AVX2, ["vpermd", "vpmaddwd", "vpmaddubsw"], ["zmm"]),
    "icelake-server": (
        f"{_AVX2} avx512f avx512cd avx512dq avx512bw avx512vl avx512vnni evex512",
        ["zmm", "vpcompress", "vpdpwssd", "vpdpbusd"],
        [],
    ),
}


def packers():
    """Yield a routine that packs lanes, with every type and width of vector that `store_where` accepts."""
    import numba

    from dkde._engine.machine import simd

    @numba.njit
    def pack(values, mask):
        simd.store_where(values, 0, simd.load(values, 0, 8), mask)
        simd.store_where(values, 8, simd.load(values, 8, 16), mask)

    for dtype in numba.int32, numba.uint32, numba.float32, numba.int64, numba.float64:
        yield pack, (dtype[::1], numba.int64)


def host_class():
    """Return the name of the CPU whose forms this machine runs, if there is one."""
    from llvmlite import binding

    has = binding.get_host_cpu_features()
    if has.get("avx512f"):
        return "icelake-server" if has.get("avx512vnni") else None
    return "haswell" if has.get("avx2") and not has.get("avxvnni") else None


def main(cpu, cache):
    """The cache folder must be new. Numba reads its settings at import, so nothing imports it before they are made."""
    features, wanted, unwanted = CPUS[cpu]
    flags = ",".join(f"+{name}" for name in features.split())
    os.environ.update(NUMBA_CPU_NAME=cpu, NUMBA_CPU_FEATURES=flags, NUMBA_ENABLE_AVX="1")
    os.environ.update(NUMBA_CACHE_DIR=cache, DKDE_ONLY_CACHE_DIR="1")
    from dkde._engine.cells import recover
    from dkde._engine.machine.catalogue import signatures
    from dkde._engine.machine.fallback import stock

    # The parallel routine has no vector code, and compiling it would start threads.
    jobs = [*packers(), *(job for job in signatures() if not job[0].targetoptions["parallel"])]
    if cpu == host_class():  # the tests compile all the rest in this form
        jobs = [job for job in jobs if job[0] is recover.answer]
    for routine, signature in jobs:
        routine.compile(signature)
    assert not stock.is_on
    (assembly,) = recover.answer.inspect_asm().values()
    assert [word for word in wanted if word not in assembly] == []
    assert [word for word in unwanted if word in assembly] == []
    print(f"{len(jobs)} routines compile for {cpu}")


if __name__ == "__main__":
    main(*sys.argv[1:])
