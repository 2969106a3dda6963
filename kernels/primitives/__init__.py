"""What kernels build on: random bits, compiler hints, indexing, loops and linear algebra."""
