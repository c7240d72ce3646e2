"""Short integer vectors that bound distances from below."""
