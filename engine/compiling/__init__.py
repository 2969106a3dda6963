"""From a function of one run to compiled code for batches, on a CPU or a GPU."""
