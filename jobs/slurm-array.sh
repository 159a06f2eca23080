#!/bin/bash
#SBATCH --job-name=postrisk
#SBATCH --array=1-10
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
#
# Independent repeats as small jobs, which queues start sooner. With the environment active:
#   [REPEATS=K] sbatch [--array=1-N] jobs/slurm-array.sh CASE DIR [flags of postrisk run]
# Task i writes its K repeats to DIR/part-i, and requeues itself until they are done. Then:
#   postrisk pool DIR/part-* --out DIR/pooled
set -u
case_file=${1:?usage: sbatch slurm-array.sh CASE DIR [flags]} out=${2:?give the output folder}
shift 2
task=$SLURM_ARRAY_TASK_ID repeats=${REPEATS:-1}

# pmix suits Open MPI. For MPICH and its relatives, submit with SLURM_MPI_TYPE=pmi2.
srun --mpi="${SLURM_MPI_TYPE:-pmix}" --kill-on-bad-exit=1 postrisk run "$case_file" --out "$out/part-$task" \
    --repeats "$repeats" --first-repeat $(((task - 1) * repeats + 1)) "$@"
status=$?

# srun can exit with 0 although it has started nothing, as when a killed job's PMIx folder is in the way.
if [ $status = 0 ] && ! postrisk status "$out/part-$task" | grep -q ": complete\.$"; then
    echo "srun has ended without an error, but the run is not complete. See its messages above." >&2
    status=1
fi

if [ $status = 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "${MAX_REQUEUES:-100}" ]; then
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$task"  # one task's plain job number stands for the whole array
fi
exit $status
