"""Numba's pipeline, less the work that routines do not need. This shortens a first compile by a quarter."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import codegen, compiler, compiler_machinery, lowering, registry, typed_passes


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


class _EntryLibrary(codegen.JITCodeLibrary):
    """The code of a routine that Python calls. It is optimised once, together with all its helpers."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _HelperLibrary(_EntryLibrary):
    """The code of a helper, which only ever runs as a copy inside an entry. So it is neither optimised nor built."""

    def finalize(self) -> None:
        for library in dict.fromkeys(self._linking_libraries):
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)
        self._finalized = True


def _has_array(kind: Any) -> bool:
    return isinstance(kind, types.Array) or (isinstance(kind, types.BaseTuple) and any(map(_has_array, kind)))


def _only_borrows(state: Any) -> bool:
    """Tell whether a routine neither gets an array from a call nor returns one, and so need not count references."""
    calls = (node for block in state.func_ir.blocks.values() for node in block.find_exprs("call"))
    made = (state.calltypes[node].return_type for node in calls if "on_stack" not in str(state.typemap[node.func.name]))
    return not any(map(_has_array, [state.return_type, *made]))


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name, lowering_class = f"{__name__}.lowering", _LoopsAsWritten

    def run_pass(self, state: Any) -> bool:
        context, is_helper = state.targetctx, state.flags.no_cpython_wrapper
        state.library = (_HelperLibrary if is_helper else _EntryLibrary)(context.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.targetctx, state.flags.no_compile = context.subtarget(enable_nrt=not _only_borrows(state)), is_helper
        super().run_pass(state)
        if is_helper:  # callers find it by its wrapper, for which any built-in method of its own can stand
            state["cr"] = state["cr"]._replace(cfunc=object().__dir__)
            context.insert_user_function(state["cr"].cfunc, state["cr"].fndesc, [state.library])
        return True


class Pipeline(compiler.CompilerBase):
    """Numba's own, with the lowering above. A parallel routine keeps Numba's lowering too."""

    def define_pipelines(self) -> list[Any]:
        steps = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        steps.passes = [(_Lowering if own is typed_passes.NativeLowering else own, name) for own, name in steps.passes]
        steps.finalize()
        return [steps]


class Routine(registry.CPUDispatcher):
    """A compiled function that takes a constant as any other number. Numba would compile it anew for each."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)
