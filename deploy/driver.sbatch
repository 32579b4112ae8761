#!/usr/bin/env bash
# Runs the driver as a job of its own, for sites that forbid long processes on login nodes.
# It submits the workers' jobs, so compute nodes must be allowed to call sbatch.
#   sbatch driver.sbatch CATALOG STORE CLUSTER_FILE
#SBATCH --job-name=corrpipe-driver
#SBATCH --nodes=1
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=12:00:00
# Two minutes before its time runs out, the driver is told to stop, and cancels its workers.
#SBATCH --signal=B:TERM@120
set -euo pipefail

# The workers' jobs must not inherit this job's memory request.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU SLURM_CPUS_PER_TASK
exec corrpipe run "$1" --store "$2" --cluster "$3"
