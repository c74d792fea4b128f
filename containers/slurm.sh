#!/bin/bash
#SBATCH --job-name=sewave
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=1G
#SBATCH --time=00:15:00
#
# The nonlinear demo on one node, through Apptainer: sbatch containers/slurm.sh [demo flags]
# It expects sewave.sif in the current folder (see docs/install.md). Submitted again, it resumes.
set -euo pipefail

mkdir -p results
# The image's own mpirun starts the ranks, so the cluster's MPI need not match it. --cleanenv hides
# Slurm from that mpirun, and --no-home hides any Python packages in your home.
apptainer exec --cleanenv --no-home --pwd /opt/sewave --bind "$PWD/results:/opt/sewave/results" \
    --env XDG_CACHE_HOME=/opt/sewave/results/cache,MPLCONFIGDIR=/opt/sewave/results/cache \
    sewave.sif mpirun -n "$SLURM_NTASKS" --bind-to none \
    python demos/nonlinear.py --checkpoint results/checkpoint "$@"
