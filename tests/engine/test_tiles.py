"""Each form of the integer tile against a plain twin."""

import ctypes

import numpy as np
import pytest
from llvmlite import binding, ir

from dkde._engine.machine.compile import CPU_FEATURES
from dkde._engine.machine.tiles import emit_multiply_add

# The features that choose each form, and an instruction that shows it.
FORMS = {
    "plain": (set(), ""),
    "avx2": ({"avx2"}, "vpmaddwd"),
    "avx512": ({"avx512f", "avx512bw"}, "zmm"),
    "vnni": ({"avx512f", "avx512bw", "avx512vnni"}, "vpdpwssd"),
    "neon": ({"neon"}, "smlal"),
}


def module_for(features):
    module, kinds = ir.Module(), [ir.VectorType(ir.IntType(32), 16), *[ir.VectorType(ir.IntType(16), 32)] * 2]
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [kind.as_pointer() for kind in kinds]), "tile")
    builder = ir.IRBuilder(function.append_basic_block())
    values = (builder.load(pointer, align=1) for pointer in function.args)
    builder.store(emit_multiply_add(builder, features, *values), function.args[0], align=1)
    builder.ret_void()
    return binding.parse_assembly(str(module))


@pytest.mark.parametrize("form", FORMS)
def test_each_form_compiles_to_its_instruction(form):
    binding.initialize_all_targets(), binding.initialize_all_asmprinters()
    features, instruction = FORMS[form]
    target = binding.Target.from_triple("aarch64-linux-gnu" if form == "neon" else "x86_64-linux-gnu")
    machine = target.create_target_machine(features=",".join(f"+{name}" for name in features))
    assert instruction in machine.emit_assembly(module_for(features))


@pytest.mark.parametrize("form", FORMS)
def test_each_form_that_runs_here_matches_numpy(form, rng):
    features = FORMS[form][0]
    if not features <= CPU_FEATURES | {"neon"}:  # the form for NEON has no intrinsic, so it runs anywhere
        pytest.skip("this CPU lacks the instructions")
    binding.initialize_native_target(), binding.initialize_native_asmprinter()
    machine = binding.Target.from_default_triple().create_target_machine(
        features=",".join(f"+{n}" for n in CPU_FEATURES)
    )
    engine = binding.create_mcjit_compiler(module_for(features), machine)
    engine.finalize_object()
    tile = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(engine.get_function_address("tile"))
    for draw in lambda size: rng.integers(-32002, 32003, size), lambda size: rng.choice([-32002, 32002], size):
        sums, (a, b) = rng.integers(-(2**31), 2**31, 16).astype(np.int32), draw((2, 32)).astype(np.int16)
        expected = (sums + (a.astype(np.int64) * b).reshape(16, 2).sum(1)).astype(np.int32)
        tile(sums.ctypes.data, a.ctypes.data, b.ctypes.data)
        np.testing.assert_array_equal(sums, expected)
