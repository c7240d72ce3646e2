"""What must be true of an index after every change."""

import itertools

import numpy as np

from dkde._engine.cells.state import BUCKET, LANES, LEAF
from dkde._engine.lsh.state import DIGITS, ENTRY, HEAD
from dkde._engine.sketches.coarse import SHIFT
from dkde._engine.sketches.sketch import RADIUS, Sketching, sketch_share
from dkde._methods.index import boosts_of


def sketches_of(frame, store, slots):
    out = np.zeros((len(slots), max(ENTRY, frame.width)), np.int16)
    sketch_share(Sketching(frame=frame, store=store, slots=slots, out=out, tasks=1), 0)
    return out


def check_cells(cells, contents):
    slots, dims, stage = contents.weighty_slots(), cells.frame.dims, cells.box_dims
    places = cells.places[slots]
    assert sorted(places) == np.flatnonzero(cells.boosts > -np.inf).tolist()
    assert np.count_nonzero(cells.places >= 0) == len(slots)
    assert (cells.slots[places] == slots).all()
    np.testing.assert_allclose(cells.boosts[places], boosts_of(contents, cells.key, slots), 0, 1e-4)  # decay rounds
    assert (np.bincount(places // BUCKET, minlength=len(cells.sizes)) == cells.sizes).all()
    assert (places % BUCKET < cells.ends[places // BUCKET]).all()

    rows, parts = cells.sketches.reshape(-1, len(cells.slots)), []
    whole, coarse = sketches_of(cells.frame, contents.store, slots), cells.frame.coarse
    for run, (first, last) in enumerate(itertools.pairwise(cells.stages), -cells.fine_stages):
        words = rows[first:last].reshape(-1, last - first, LANES).transpose(0, 2, 1)
        words = words.reshape(-1, last - first)[places]
        values = np.ascontiguousarray(words[:, 1:])
        parts.append(values.view(np.int16) if run < 0 else values.view(np.int8) - SHIFT)
        norms = np.square(parts[-1].astype(int)).sum(1)
        biases = norms if run < 0 else coarse.factors[run] * norms - coarse.pads[run] * whole[:, dims + run].astype(int)
        assert (words[:, 0] == biases).all()
    sketches = np.hstack(parts)
    assert (sketches == whole[:, :dims]).all()
    for depth, name in enumerate(("block", "bucket", "group"), 1):
        nodes = places // LANES**depth
        boxes = getattr(cells, f"{name}_boxes").reshape(-1, stage // 4, 2, 2, LANES, 2)
        low, high = boxes.transpose(2, 0, 4, 1, 3, 5).reshape(2, -1, stage)[:, nodes]
        assert ((low <= sketches[:, :stage]) & (sketches[:, :stage] <= high)).all()
        assert (getattr(cells, f"{name}_tops")[nodes] >= cells.boosts[places]).all()

    buckets, stack = [], [0]
    while stack:
        node = stack.pop()
        if cells.axes[node] == LEAF:
            buckets.append(cells.children[node, 0])
            assert cells.leaves[buckets[-1]] == node
        else:
            assert (cells.parents[cells.children[node]] == node).all()
            stack += cells.children[node].tolist()
    assert sorted([*buckets, *cells.free_buckets[: cells.spare_buckets]]) == list(range(len(cells.sizes)))
    assert cells.sizes[buckets].sum() == len(slots)


def turns_of(tables, contents, rows, widths):
    """Each row's position along each digit, in periods: the digit is 1 in the second half of one."""
    gaps = (rows - tables.frame.centre[: contents.dims]) * contents.store.scale[: contents.dims] * tables.frame.unit
    gaps *= np.minimum(1, RADIUS / np.maximum(np.linalg.norm(gaps, axis=1, keepdims=True), 1))
    directions = tables.directions.transpose(1, 0, 2).reshape(contents.dims, -1)
    return ((gaps @ directions / widths[:, None] + tables.phases) / 2).reshape(len(rows), -1, DIGITS)


def check_tables(tables, contents):
    slots = contents.weighty_slots()
    boosts = boosts_of(contents, tables.key, slots)
    assert sorted(slots) == np.flatnonzero(tables.boosts[:, -1] > -np.inf).tolist()
    assert (tables.boosts[slots, -1] == boosts).all()
    assert (tables.head_boosts[: len(tables.boosts)] == tables.boosts[:, -1]).all()
    sketches = sketches_of(tables.frame, contents.store, slots)
    assert (tables.entries[slots, :-2] == sketches[:, : ENTRY - 2]).all()
    heads = tables.heads.reshape(-1, HEAD // 2, 16, 2).transpose(0, 2, 1, 3).reshape(-1, HEAD)
    assert (heads[slots] == sketches[:, :HEAD]).all()

    shells = tables.shell_floors.searchsorted(boosts, "right") - 1
    assert (tables.shell_tops[shells] >= boosts).all()
    turns = turns_of(tables, contents, contents.rows[slots], tables.shell_widths[shells])
    keys = tables.shell_bases[shells, None] + (
        (turns % 1 >= 0.5) @ 2 ** np.arange(DIGITS) >> DIGITS - tables.shell_digits[shells, None]
    )
    clear = (np.abs(2 * turns - np.rint(2 * turns)) > 1e-3 + 1e-5 * np.abs(turns).max(initial=0)).all(2)
    settled = ~np.isin(slots, tables.log_slots[: tables.logged])
    for table, offsets in enumerate(tables.offsets.astype(int)):
        listed, key_of = tables.slots[table, : offsets[-1]], np.full(len(tables.entries), -1)
        assert offsets[0] == 0
        assert len(set(listed.tolist())) == len(listed)
        key_of[listed] = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        assert (key_of[slots][settled] >= 0).all()
        assert (key_of[slots] == keys[:, table])[settled & clear[:, table]].all()


def check_indexes(kde):
    for name, index in kde._density.planner._built.items():
        if name in ("cells", "lsh"):
            (check_cells if name == "cells" else check_tables)(index.state, kde._contents)
