"""A digest of all the code that is compiled, so that no cache can serve machine code from other sources."""

from __future__ import annotations

import hashlib
import secrets
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable

import numba


def _code_under(folder: Traversable) -> Iterator[bytes]:
    """Yield each module's source, or its bytecode where it was installed with none. The folder may be in a zip."""
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir() and entry.name != "__pycache__":
            yield from _code_under(entry)
        elif entry.name.endswith((".py", ".pyc")):
            yield entry.read_bytes()


def _digest() -> str:
    try:
        package = resources.files("dkde")
        code = list(_code_under(package / "_engine"))
        code += [file.read_bytes() for file in (package / "jit.py", package / "jit.pyc") if file.is_file()]
    except (OSError, ValueError, NotImplementedError):
        code = []
    if not code:  # as in a frozen program. Nothing that is cached can then be trusted
        return secrets.token_hex(6)
    return hashlib.sha256(b"".join([str(numba.config.BOUNDSCHECK).encode(), *code])).hexdigest()[:12]


DIGEST = _digest()
