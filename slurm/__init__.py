"""Job arrays on SLURM. Internal; the interface is `epibatch submit` and `epibatch status`."""
