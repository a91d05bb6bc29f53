#!/usr/bin/env bash
# One study over a Slurm job array. Each task takes its share of the runs from Slurm's variables.
#
#   sbatch --array=0-7 --wait deploy/lab.sbatch results ripple-42 --engine sim --set cache.omega=0.05,0.1,0.2
#   riffle report results --out merged
#
# The first argument is a folder that every node can write to; the rest go to `riffle lab`.
# Set RIFFLE if the binary is not on the nodes' PATH.
#
#SBATCH --job-name=riffle-lab
#SBATCH --array=0-3
#SBATCH --ntasks=1
set -euo pipefail
results=${1:?give a folder for the results, then the arguments of riffle lab}
shift
exec "${RIFFLE:-riffle}" lab "$@" --threads "${SLURM_CPUS_PER_TASK:-1}" --out "$results/shard-$SLURM_ARRAY_TASK_ID"
