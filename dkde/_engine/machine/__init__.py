"""What compiled code needs from Numba and the CPU. Nothing here knows of densities."""
