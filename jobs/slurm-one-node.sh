#!/bin/bash
#SBATCH --job-name=postrisk
#SBATCH --nodes=1
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#
# A run on one node. With the environment active:
#   sbatch [--ntasks=N] [--time=H:MM:SS] jobs/slurm-one-node.sh CASE DIR [flags of postrisk run]
# Five minutes before the limit it writes a checkpoint and ends with status 75. Submit it again to go on.
set -u
case_file=${1:?usage: sbatch slurm-one-node.sh CASE DIR [flags]} out=${2:?give the output folder}
shift 2

# pmix suits Open MPI. For MPICH and its relatives, submit with SLURM_MPI_TYPE=pmi2.
srun --mpi="${SLURM_MPI_TYPE:-pmix}" --kill-on-bad-exit=1 postrisk run "$case_file" --out "$out" "$@"
status=$?

# srun can exit with 0 although it has started nothing, as when a killed job's PMIx folder is in the way.
if [ $status = 0 ] && ! postrisk status "$out" | grep -q ": complete\.$"; then
    echo "srun has ended without an error, but the run is not complete. See its messages above." >&2
    status=1
fi
exit $status
