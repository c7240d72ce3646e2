"""The data-dependent index: buckets of sketches under bounding boxes. It never misses a point.

docs/method.md describes it, and derives the bounds of its sketches.

An index is *rebuilt* with fresh axes after 0.58·n changes, or sooner if points leave its ball. Each later change pays
for a small step of the new build, while the old one goes on answering. The lattice is rebuilt in the same way, when it
is crowded or deletes have left too much rounding.
"""
