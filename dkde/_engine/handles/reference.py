"""`Reference`: what users hold as a handle. Compiled code keeps it alive, as it does an array.

A bare `State` is only an address, which a generator, a typed list or a ``jitclass`` could keep for too long.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, box, intrinsic, models, register_model, unbox

from ..machine.digest import DIGEST
from .gate import Handle, require_valid

if TYPE_CHECKING:
    from llvmlite import ir
    from numba.core.base import BaseContext
    from numba.core.typing import Signature


class _ReferenceType(types.Type):
    """Numba's type for a `Reference`."""


class Reference:
    """A handle for `dkde.jit`."""

    # With the digest in the name, Numba compiles a user's cached function again after an upgrade.
    _numba_type_ = _ReferenceType(f"dkde.handle_{DIGEST}")

    def __init__(self, handle: Handle, helper: object) -> None:
        self._handle = handle
        self._helper = helper
        handle.helper = id(helper)

    @property
    def address(self) -> int:
        """Numba reads this as the handle enters compiled code, where an error is still certain to reach the caller."""
        require_valid(self._handle)
        return self._handle.address

    def __reduce__(self) -> Any:
        raise TypeError("a handle holds addresses, so it cannot be pickled or copied")


@register_model(_ReferenceType)
class _ReferenceModel(models.StructModel):
    def __init__(self, manager: Any, kind: _ReferenceType) -> None:
        members = [("owner", types.MemInfoPointer(types.voidptr)), ("object", types.pyobject), ("address", types.int64)]
        super().__init__(manager, kind, members)


@unbox(_ReferenceType)
def _unbox(kind: _ReferenceType, reference: Any, c: Any) -> NativeValue:
    native = cgutils.create_struct_proxy(kind)(c.context, c.builder)
    address = c.pyapi.object_getattr_string(reference, "address")
    failed = cgutils.is_null(c.builder, address)
    with c.builder.if_then(c.builder.not_(failed)):
        native.address = c.pyapi.long_as_longlong(address)
        native.object = reference
        native.owner = c.pyapi.nrt_meminfo_new_from_pyobject(cgutils.get_null_value(cgutils.voidptr_t), reference)
        c.pyapi.decref(address)
    return NativeValue(native._getvalue(), is_error=failed)


@box(_ReferenceType)
def _box(kind: _ReferenceType, value: Any, c: Any) -> Any:
    reference = cgutils.create_struct_proxy(kind)(c.context, c.builder, value).object
    c.pyapi.incref(reference)
    c.context.nrt.decref(c.builder, kind, value)
    return reference


@intrinsic
def handle_of(_: object, reference: Any) -> Any:
    """Return the `Handle` behind a reference."""
    if not isinstance(reference, _ReferenceType):
        return None

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        return cgutils.create_struct_proxy(reference)(context, builder, args[0]).address

    return Handle._numba_type_(reference), emit
