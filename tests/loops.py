"""Compiled loops over `dkde.jit`, which several test files share so that each compiles once."""

import numba
import numpy as np

from dkde import jit


@numba.njit(nogil=True)
def insert_all(handle, points, weights, ids):
    """Write each new id as it is returned, so that a caller can tell how far an interrupted loop got."""
    for i in range(len(points)):
        ids[i] = jit.insert(handle, points[i], weights[i])


def insert(handle, points, weights=1.0):
    ids = np.empty(len(points), np.int64)
    insert_all(handle, np.array(points, float), np.full(len(points), weights, float), ids)
    return ids


@numba.njit(nogil=True)
def update(handle, ids, points):
    for i in range(len(ids)):
        jit.update(handle, ids[i], points[i])


@numba.njit(nogil=True)
def delete(handle, ids):
    for one in ids:
        jit.delete(handle, one)


@numba.njit(nogil=True)
def ask(handle, queries):
    """Return the mean kernel values, the log densities and the gradients."""
    means, logs, gradients = np.empty(len(queries)), np.empty(len(queries)), np.empty(queries.shape)
    for i in range(len(queries)):
        means[i] = jit.query(handle, queries[i])
        logs[i] = jit.logpdf(handle, queries[i])
        for j, slope in enumerate(jit.gradient(handle, queries[i])):
            gradients[i, j] = slope
    return means, logs, gradients


@numba.njit(nogil=True)
def stream(handle, points, queries):
    """Insert each point, and return the log density at its query just afterwards."""
    logs = np.empty(len(points))
    for i in range(len(points)):
        jit.insert(handle, points[i], 1.0)
        logs[i] = jit.logpdf(handle, queries[i])
    return logs
