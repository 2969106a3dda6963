"""A function of one run, compiled by the fused back end alone."""

import jax
from epibatch.kernels.fused import machine
from epibatch.kernels.fused.module import lower, trace


def compiled(one_run, shared, columns, width=8, lone=False):
    """Subnormal numbers are kept."""
    traced = trace(one_run, shared, jax.tree.map(lambda x: x[0], columns), lone)
    module = lower(traced, width, "cpu")
    return machine.Native(module, machine.object_code(module, machine.host()))
