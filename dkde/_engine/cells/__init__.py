"""The data-dependent index: buckets of sketches under bounding boxes. It never misses a point."""
