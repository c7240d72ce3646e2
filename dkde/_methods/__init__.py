"""The ways to answer a query. Each wraps kernels from the engine and offers the calls of `Method`."""
