#!/bin/bash
# One task of a job array does one shard. `epibatch submit` fills in the parts in braces; for a
# script of your own, start from what `epibatch submit --dry-run` prints.
#SBATCH --job-name=epibatch
{resources}
# Near the time limit, USR1 makes the task finish its blocks and queue itself again.
#SBATCH --requeue
#SBATCH --signal=B:USR1@{warning}
# Otherwise a requeued task would wipe its log.
#SBATCH --open-mode=append

set -e
{setup}
# MaxArraySize caps the index, so each array is given its first shard as an argument. The number of
# shards is written out, because SLURM's own count changes when only some are submitted again.
shard=$((SLURM_ARRAY_TASK_ID + ${{1:-0}}))

# With exec, signals reach Python and not this shell.
exec {command} --shard "$shard/{tasks}" --requeue
