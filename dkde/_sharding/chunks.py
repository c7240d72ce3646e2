"""Checking Dask arrays of points and weights, and cutting them into whole rows."""

from __future__ import annotations

from typing import Any

import dask.array
import numpy as np

from .._data.inputs import as_data, as_weights
from .._data.limits import require_shape


def _checked_block(block: Any, name: str, block_info: Any = None) -> Any:
    declared = tuple(stop - start for start, stop in block_info[0]["array-location"])
    if np.shape(block) != declared:
        raise ValueError(
            f"{name} has a chunk of shape {np.shape(block)} that is declared as {declared}; call compute_chunk_sizes()"
        )
    return block


def _checked(array: Any, name: str) -> Any:
    """Return an array with known chunk sizes, which refuses to compute if a chunk is not as it was declared."""
    array = array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array
    return array.map_blocks(_checked_block, name, meta=array._meta)


def in_rows(data: Any, weights: Any, shards: int) -> tuple[Any, Any, np.ndarray]:
    """Return points and weights in the same chunks of whole rows, and an empty array as the points will be stored."""
    data = _checked(data, "data")
    empty = as_data(np.empty((0, *data.shape[1:]) if data.ndim else (), data.dtype))
    require_shape(len(data) // shards, empty.shape[1], "each worker's share of data")
    rows = data.chunks[0] if data.numblocks[0] >= shards else max(1, -(-len(data) // shards))
    data = data.rechunk((rows, -1)[: data.ndim])
    if weights is None:
        return data, None, empty
    if isinstance(weights, dask.array.Array):
        weights = _checked(weights, "weights")
    else:
        weights = dask.array.asarray(as_weights(weights, len(data)))
    if weights.shape != (len(data),):
        raise ValueError(
            f"weights has shape {weights.shape}; one weight for each of the {len(data)} points is accepted"
        )
    return data, weights.rechunk(data.chunks[:1]), empty


def as_array_if_lazy(value: Any) -> Any:
    """Return a Dask DataFrame or Series as a Dask array, so that it stays on the workers. Leave all else as it is."""
    return value.to_dask_array(lengths=True) if hasattr(value, "to_dask_array") else value
