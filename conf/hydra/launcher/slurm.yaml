# One Slurm job for each run of a sweep. It needs the "slurm" extra.
#
#   python -m simstudy -m scenario=setting1_40pct shards=8 shard='range(8)' hydra/launcher=slurm
#
# Change a key on the command line, as in hydra.launcher.partition=short.
defaults:
  - submitit_slurm

partition: null # null is the cluster's default, and so is a null account
account: null

# A job starts one worker for each CPU, and a worker needs under 1 GB at the paper's sizes.
cpus_per_task: 2
mem_per_cpu: ${simstudy.unless:${.mem_gb},1G} # Slurm refuses to have both

# Two minutes before its time limit a job is told to stop. It stores its work, goes back into the queue,
# and carries on from there, up to max_num_timeout times.
timeout_min: 240
signal_delay_s: 120
max_num_timeout: 20

array_parallelism: 64 # jobs that may run at once

# Shell lines that run before each job: add "module load ..." here.
setup:
  # Slurm 22.05's srun does not inherit --cpus-per-task.
  - export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
