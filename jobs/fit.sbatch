#!/bin/bash
# A resumable fit as a plain batch script, with hpcfit on the PATH.
#   sbatch [sbatch options] fit.sbatch JOB.toml [DIR] [fit flags]
# DIR defaults to JOB.run. Submit it again to resume after a cancellation or a crash.
#SBATCH --job-name=hpcfit
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --time=4:00:00
#SBATCH --signal=USR2@90
#SBATCH --requeue
#SBATCH --open-mode=append

job=${1:?usage: sbatch fit.sbatch JOB.toml [DIR] [fit flags]}
shift
run=${job%.*}.run
if [[ $# -gt 1 && $1 == --out ]]; then
  shift
fi
if [[ $# -gt 0 && $1 != -* ]]; then
  run=$1
  shift
fi

trap : TERM USR2  # outlive the fit, to requeue it
export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
hpcfit slurm enter -- "$run" || exit
srun --unbuffered hpcfit fit "--out=$run" "$@" -- "$job"
exec hpcfit slurm leave -- "$run" $?
