"""The options that routines are compiled with."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import compiler, compiler_machinery, lowering, typed_passes

from .cache import RoutineCache


def _cpu_features() -> set[str]:
    features = numba.config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    if not numba.config.ENABLE_AVX:
        return set()
    return {name[1:] for name in features.split(",") if name.startswith("+")}


class _LoopsAsWritten(lowering.Lower):
    """Routines are vectorised by hand. LLVM would unroll their short loops, which slows them and their compile."""

    def lower_function_body(self) -> Any:
        entry_block, module = super().lower_function_body(), self.module
        hints = [["llvm.loop.unroll.disable"], ["llvm.loop.isvectorized", ir.IntType(32)(1)]]
        records = [module.add_metadata(hint) for hint in hints]
        loop = ir.MDValue(module, [], str(len(module.metadata)))
        loop.operands = loop, *records  # LLVM wants a loop's record to start with itself
        for block in self.function.blocks:
            if isinstance(block.terminator, ir.Branch | ir.ConditionalBranch):
                block.terminator.set_metadata("llvm.loop", loop)
        return entry_block


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name, lowering_class = f"{__name__}.lowering", _LoopsAsWritten


class _Pipeline(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        steps = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        steps.passes = [(_Lowering if own is typed_passes.NativeLowering else own, name) for own, name in steps.passes]
        steps.finalize()
        return [steps]


CPU_FEATURES = _cpu_features()
# No fastmath: the routines rely on infinities, and on a bound rounding the same way wherever it is computed.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": _Pipeline}


class _NotCompiled:
    """Stands for a routine while Numba is switched off. Vectors have no Python form, so it cannot run."""

    def __call__(self, *arguments: Any) -> None:
        raise RuntimeError("dkde needs Numba's compiler, and NUMBA_DISABLE_JIT is set; unset it")

    compile = __call__


def entry(function: Callable[..., Any], parallel: bool = False) -> Any:
    """Compile a routine that Python calls, and cache it on disk. It releases the GIL."""
    if numba.config.DISABLE_JIT:
        return _NotCompiled()
    routine = numba.njit(function, nogil=True, parallel=parallel, **_OPTIONS)
    routine._cache = RoutineCache(function)
    return routine


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only other routines call."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small helper that must vanish into its caller's loop."""
    return numba.njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


def merged(function: Callable[..., Any]) -> Any:
    """Mark a helper to be compiled as part of its one caller. Each level of separate calls is optimised again."""
    return numba.njit(function, inline="always", **_OPTIONS)


def typed_integer(value: int) -> Any:
    """Return a constant to pass to routines. Numba would compile them once more for each plain int that is passed."""
    return np.int64(value)
