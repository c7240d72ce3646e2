"""The on-disk cache of compiled routines.

Numba's own ignores a warm folder that is read-only, fails on a full disk, misses edits to callees in other files, and
numbers a function's signatures in one index, which two processes can cross. Here each signature has its own files.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numba
from numba.core import caching, compiler
from numba.misc.appdirs import AppDirs

from .digest import DIGEST
from .fallback import stock
from .refusal import require_leave_to_compile

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

# Named here, so that a missing one shows at import.
_CacheFile = caching.IndexDataCacheFile
_subfolder = caching._CacheLocator.get_suitable_cache_subpath
_rebuild = compiler.CompileResult._rebuild


def _is_writable(folder: str) -> bool:
    try:
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def _announce_compile() -> None:
    """Tell a person at a terminal or a notebook, once, why there is a wait."""
    with contextlib.suppress(AttributeError, ValueError):  # there may be no stream, or a closed one
        if sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"):
            print("dkde: compiling for this machine, which takes up to half a minute and happens once", file=sys.stderr)


class RoutineCache(caching.NullCache):
    """Looks in each of Numba's usual folders up to the first that is writable, and saves there."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._source = Path(function.__code__.co_filename)
        self._name = f"{self._source.stem}.{function.__name__}"

    def _files(self, signature: Signature, codegen: Any) -> Iterator[Any]:
        key = DIGEST, self._source.parent.name, str(signature), codegen.magic_tuple(), numba.__version__, sys.version
        name = f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:20]}"
        subfolder = _subfolder(str(self._source))
        chosen = [os.path.join(numba.config.CACHE_DIR, subfolder)] if numba.config.CACHE_DIR else []
        user = os.path.join(AppDirs(appname="numba", appauthor=False).user_cache_dir, subfolder)
        for folder in *chosen, str(self._source.parent / "__pycache__"), user:
            yield _CacheFile(folder, name, DIGEST)
            if _is_writable(folder):
                return

    def _load(self, signature: Signature, context: BaseContext) -> Any:
        context.refresh()
        for file in self._files(signature, context.codegen()):
            try:
                saved = file.load(0)
            except Exception:  # an unreadable or damaged file can raise anything, and only costs a compile
                continue
            if saved is not None:
                return _rebuild(context, *saved)
        require_leave_to_compile()
        _announce_compile()
        return None

    def load_overload(self, signature: Signature, context: BaseContext) -> Any:
        try:
            return self._load(signature, context)
        except Exception as error:
            stock.take_over(error)
            return None

    def save_overload(self, signature: Signature, compiled: Any) -> None:
        try:
            if not compiled.library.has_dynamic_globals:
                *_, file = self._files(signature, compiled.codegen)
                file._save_data(file._data_name(1), compiled._reduce())
                file._save_index({0: file._data_name(1)})
        except OSError:  # a full disk, or no folder to write to
            pass
        except Exception as error:
            stock.take_over(error)
