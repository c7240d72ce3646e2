"""Arrays in, arrays out: all the compiled code."""
