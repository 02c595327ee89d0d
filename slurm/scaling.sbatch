#!/bin/bash
# How many ranks is your case worth? This times it on 1, 2, 4, ... of the job's ranks.
#
#   sbatch --ntasks=128 slurm/scaling.sbatch case.toml
#
# For a tissue that grows, give a late frame in place of the case. STEPS is the number of steps to
# time (500), and EFFICIENCY the least that you accept, in per cent (70).
# Activate the environment that has polyhoop-mpi first: the job inherits it.
#SBATCH --job-name=polyhoop-scaling
#SBATCH --ntasks=32
#SBATCH --cpus-per-task=1
#SBATCH --time=00:30:00
set -euo pipefail

# In the working directory, since all nodes must see it.
scratch=$(mktemp -d polyhoop-scaling.XXXXXX)
trap 'rm -rf "$scratch"' EXIT

ranks=1
while :; do
    srun --ntasks="$ranks" --nodes="1-$ranks" --distribution=block --kill-on-bad-exit=0 --wait=60 \
        polyhoop-mpi "$@" --threads 1 --frames 1 --steps-per-frame "${STEPS:-500}" \
        --set max_polygons=0 --out "$scratch/run" --overwrite >/dev/null
    echo "$ranks $(sed -n 's/.*"step_seconds": \([^,]*\).*/\1/p' "$scratch/run/summary.json")" >>"$scratch/times"
    ((ranks < SLURM_NTASKS)) || break
    ranks=$((2 * ranks < SLURM_NTASKS ? 2 * ranks : SLURM_NTASKS))
done

LC_ALL=C awk -v least="${EFFICIENCY:-70}" '
    NR == 1 { alone = $2; printf "%8s %10s %10s %12s\n", "ranks", "seconds", "speed-up", "efficiency" }
    {
        efficiency = 100 * alone / ($1 * $2)
        printf "%8d %10.2f %10.2f %11.0f%%\n", $1, $2, alone / $2, efficiency
        if (NR == 1 || efficiency >= least) best = $1
    }
    END { printf "Ask for --ntasks=%d: the most that work at %d%% efficiency or more.\n", best, least }
' "$scratch/times"
