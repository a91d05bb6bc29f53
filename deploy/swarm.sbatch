#!/usr/bin/env bash
# One swarm over a Slurm job array. Each task takes its shard from Slurm's variables.
#
#   sbatch --array=0-7 --wait deploy/swarm.sbatch results URL... --players 80000 --start-at "$(date -d '2 min' +%s)"
#   riffle report results --out merged
#
# The first argument is a folder that every node can write to; the rest go to `riffle play`.
# Set RIFFLE if the binary is not on the nodes' PATH.
#
#SBATCH --job-name=riffle-swarm
#SBATCH --array=0-3
#SBATCH --ntasks=1
#SBATCH --propagate=NONE
set -euo pipefail
results=${1:?give a folder for the results, then the arguments of riffle play}
shift
exec "${RIFFLE:-riffle}" play "$@" --threads "${SLURM_CPUS_PER_TASK:-1}" --out "$results/shard-$SLURM_ARRAY_TASK_ID"
