#!/bin/bash
# Trains under Slurm, and goes back into the queue until the run is finished. The arguments go to `udke train`:
#
#     sbatch examples/train.sbatch --config paper_x2 --workdir /shared/runs/paper_x2
#
#SBATCH --job-name=udke
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=16
#SBATCH --time=04:00:00
#SBATCH --signal=TERM@300
#SBATCH --requeue
#SBATCH --open-mode=append

# --signal reaches only the trainers. This shell gets SIGTERM from scancel, which must not requeue, and from a
# preemption, which Slurm requeues itself.
trap 'ended=1' TERM

# With --wait=0, process 0 is not killed while it finishes its checkpoint.
srun --wait=0 --kill-on-bad-exit=0 udke train --distributed "$@"
status=$?
if ((status == 143)) && [[ -z ${ended:-} ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
