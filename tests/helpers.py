"""Small tools that several test files use."""

import os
import subprocess
import sys
import textwrap

import numpy as np

import naive


def log_query(kde, queries, kernel="gaussian"):
    """The log of `query`, which stays finite where `query` underflows."""
    return kde.logpdf(queries) + naive.log_normaliser(kernel, kde.bandwidth, kde.dims)


def contents_of(kde, queries):
    """Everything that a refused call must leave as it was."""
    return repr(kde), kde.ids.tolist(), kde.points().tolist(), np.asarray(kde.query(queries)).tolist()


def run_python(code, *arguments, timeout=400, **environment):
    """Run a script in a new interpreter, and return what it prints."""
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=timeout)
    assert done.returncode == 0, done.stderr
    return done.stdout
