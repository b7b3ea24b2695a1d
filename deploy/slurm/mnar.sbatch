#!/bin/bash
# The driver of a job. It submits its own workers, as [cluster] in the job file describes.
#
#   sbatch mnar.sbatch job.toml
#
#SBATCH --job-name=mnar
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=04:00:00
#SBATCH --output=mnar-%j.log
# A run may be killed at any moment and started again.
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# `mnar` must be on the PATH, in an environment that every node can see.
exec mnar run "${1:-job.toml}"
