#!/bin/bash
# Convert the frames of a run to VTP, here once job 1234 has succeeded:
#
#   sbatch --dependency=afterok:1234 slurm/convert.sbatch run1
#
# Activate the environment that has polyhoop-mpi first: the job inherits it.
#SBATCH --job-name=polyhoop-convert
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00

srun --kill-on-bad-exit=1 polyhoop-mpi convert "$@"
