#!/bin/bash
#SBATCH --job-name=sewave
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=1G
#SBATCH --time=00:15:00
#
# The nonlinear demo, with a checkpoint: submitted again, it resumes. Neither form has been run.
#   sbatch containers/slurm.sh [demo flags]              one node, in sewave.sif through Apptainer
#   sbatch -N 4 -n 32 containers/slurm.sh [demo flags]   several, in the .venv from `make setup`
# Submit from a clone on a file system that all nodes share. See docs/install.md.
set -euo pipefail

mkdir -p results
demo=(python demos/nonlinear.py --checkpoint results/checkpoint "$@")

if ((SLURM_JOB_NUM_NODES > 1)); then
    # This mpirun reads the nodes from Slurm and starts its ranks through srun. On a FEniCSx that is
    # built on the cluster's MPI, load that MPI's module first.
    export PATH=$PWD/.venv/bin:$PATH XDG_CACHE_HOME=$PWD/results/cache
    exec mpirun -n "$SLURM_NTASKS" "${demo[@]}"
fi

# The image's own mpirun starts the ranks, so the cluster's MPI need not match it. --cleanenv hides
# Slurm from that mpirun, and --no-home hides any Python packages in your home.
apptainer exec --cleanenv --no-home --pwd /opt/sewave --bind "$PWD/results:/opt/sewave/results" \
    --env XDG_CACHE_HOME=/opt/sewave/results/cache,MPLCONFIGDIR=/opt/sewave/results/cache \
    sewave.sif mpirun -n "$SLURM_NTASKS" --bind-to none "${demo[@]}"
