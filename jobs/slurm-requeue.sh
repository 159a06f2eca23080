#!/bin/bash
#SBATCH --job-name=postrisk
#SBATCH --ntasks=256
#SBATCH --time=24:00:00
#SBATCH --signal=USR1@900
#SBATCH --requeue
#SBATCH --open-mode=append
#
# A large run that puts itself back in the queue until it is done. With the environment active:
#   sbatch [--ntasks=N] [--time=H:MM:SS] jobs/slurm-requeue.sh CASE DIR [flags of postrisk run]
# The 900 seconds of warning must cover your slowest model run and one checkpoint.
set -u
case_file=${1:?usage: sbatch slurm-requeue.sh CASE DIR [flags]} out=${2:?give the output folder}
shift 2

# pmix suits Open MPI. For MPICH and its relatives, submit with SLURM_MPI_TYPE=pmi2.
srun --mpi="${SLURM_MPI_TYPE:-pmix}" --kill-on-bad-exit=1 postrisk run "$case_file" --out "$out" "$@"
status=$?

# srun can exit with 0 although it has started nothing, as when a killed job's PMIx folder is in the way.
if [ $status = 0 ] && ! postrisk status "$out" | grep -q ": complete\.$"; then
    echo "srun has ended without an error, but the run is not complete. See its messages above." >&2
    status=1
fi

# 75 means stopped at a checkpoint. An error is not tried again.
if [ $status = 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "${MAX_REQUEUES:-100}" ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
