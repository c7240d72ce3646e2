"""Settings, kernels and bandwidths, checked."""
