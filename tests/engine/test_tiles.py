"""Each form of the integer tile against a plain twin."""

import ctypes

import numpy as np
import pytest
from llvmlite import binding, ir

from dkde._engine.machine.compile import CPU_FEATURES
from dkde._engine.machine.tiles import emit_byte_step, emit_byte_total, emit_multiply_add

# The features that choose each form, and an instruction that shows it.
FORMS = {
    "plain": (set(), ""),
    "avx2": ({"avx2"}, "vpmaddwd"),
    "avx512": ({"avx512f", "avx512bw"}, "zmm"),
    "vnni": ({"avx512f", "avx512bw", "avx512vnni"}, "vpdpwssd"),
    "neon": ({"neon"}, "smlal"),
}


BYTE_FORMS = {
    **FORMS,
    "avx2": ({"avx2"}, "vpmaddubsw"),
    "vnni": (FORMS["vnni"][0], "vpdpbusd"),
    "neon": ({"neon"}, "mlal"),
    "dotprod": ({"neon", "dotprod"}, "sdot"),
}
ROW = ir.VectorType(ir.IntType(32), 16)


def byte_tile(builder, features, sums, points, query):
    """Take the same step three times, so that the sums wrap."""
    for _ in range(3):
        sums = emit_byte_step(builder, features, sums, points, query)
    return emit_byte_total(builder, features, sums)


def module_for(features, bits):
    module, kinds = ir.Module(), [ROW, *[ir.VectorType(ir.IntType(bits), 512 // bits)] * 2]
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [kind.as_pointer() for kind in kinds]), "tile")
    builder = ir.IRBuilder(function.append_basic_block())
    values = (builder.load(pointer, align=1) for pointer in function.args)
    builder.store(
        (emit_multiply_add if bits == 16 else byte_tile)(builder, features, *values), function.args[0], align=1
    )
    builder.ret_void()
    return binding.parse_assembly(str(module))


@pytest.mark.parametrize(("bits", "form"), [(16, form) for form in FORMS] + [(8, form) for form in BYTE_FORMS])
def test_each_form_compiles_to_its_instruction(bits, form):
    binding.initialize_all_targets(), binding.initialize_all_asmprinters()
    features, instruction = (FORMS if bits == 16 else BYTE_FORMS)[form]
    target = binding.Target.from_triple("aarch64-linux-gnu" if "neon" in features else "x86_64-linux-gnu")
    machine = target.create_target_machine(features=",".join(f"+{name}" for name in features))
    assert instruction in machine.emit_assembly(module_for(features, bits))


def run_tile(features, bits, *arrays):
    if not features <= CPU_FEATURES | {"neon"}:  # the form for NEON has no intrinsic, so it runs anywhere
        pytest.skip("this CPU lacks the instructions")
    binding.initialize_native_target(), binding.initialize_native_asmprinter()
    machine = binding.Target.from_default_triple().create_target_machine(
        features=",".join(f"+{n}" for n in CPU_FEATURES)
    )
    engine = binding.create_mcjit_compiler(module_for(features, bits), machine)
    engine.finalize_object()
    tile = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(engine.get_function_address("tile"))
    tile(*(array.ctypes.data for array in arrays))


@pytest.mark.parametrize("form", FORMS)
def test_each_form_that_runs_here_matches_numpy(form, rng):
    for draw in lambda size: rng.integers(-32002, 32003, size), lambda size: rng.choice([-32002, 32002], size):
        sums, (a, b) = rng.integers(-(2**31), 2**31, 16).astype(np.int32), draw((2, 32)).astype(np.int16)
        expected = (sums + (a.astype(np.int64) * b).reshape(16, 2).sum(1)).astype(np.int32)
        run_tile(FORMS[form][0], 16, sums, a, b)
        np.testing.assert_array_equal(sums, expected)


@pytest.mark.parametrize("form", BYTE_FORMS)
def test_each_byte_form_that_runs_here_matches_numpy(form, rng):
    for values in np.arange(-63, 64), [-63, 63], [63]:
        sums, (points, query) = np.zeros(16, np.int32), (rng.choice(values, (2, 64)) + np.c_[[64, 0]]).astype(np.int8)
        run_tile(BYTE_FORMS[form][0], 8, sums, points, query)
        expected = 3 * (points.astype(np.int64) * query).reshape(16, 4).sum(1)
        np.testing.assert_array_equal(sums.astype(np.int16), expected.astype(np.int16))
