"""A small compiler from the jaxpr of a batched kernel to one native loop, or one GPU launch."""
