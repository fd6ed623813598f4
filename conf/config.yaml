# The paper's protocol. Any key can be overridden on the command line; docs/config.md lists them all.
defaults:
  - schema
  - scenario: setting1_30pct
  - _self_

n: ${scenario.n} # 1500, unless the scenario has its own
replicates: 2000
bootstrap: 200
seed: 1
variance: ${scenario.variance} # CIPWR's standard error: hc3, exact or paper
backend: fast # or reference
methods: null # a list of the scenario's method keys; null runs them all
truth_draws: 4000000 # subjects simulated for a design without a closed-form truth
level: 0.95 # of the intervals
ratios: false # also summarise the log risk ratios
time_lost: false # also summarise the time lost, for the methods that have curves

fresh: false # reuse nothing, and leave what is stored
timeout: null # seconds allowed to one method on one replicate
retry_failed: false # compute the stored failures again
n_jobs: -1 # -1 uses every CPU that the process or its Slurm job is allowed
output_dir: results/runs
shards: 1
shard: null # 0 to shards - 1

replay: null # the number of one replicate to compute again and write out
dry_run: false # time a short pilot, and store nothing
target_mcse: 0.001 # the Monte Carlo SE of the bias that a dry run plans for

hydra:
  job:
    name: simstudy
    chdir: false
  sweep: # job logs only: results go to a folder that is named for the design, so that they can resume
    dir: ${output_dir}/_logs/${now:%Y-%m-%d_%H-%M-%S-%f}
    subdir: ${hydra.job.num}
  job_logging:
    root:
      handlers: [file]
  help:
    template: |
      Run a Monte Carlo study of causal risk-difference estimators.

        python -m simstudy scenario=setting1_40pct
        python -m simstudy scenario=setting1_40pct replicates=100 bootstrap=0 n=500
        python -m simstudy -m scenario=setting1_40pct n=500,1500,5000
        python -m simstudy --config-dir my_study scenario=my_trial

      Related commands: python -m simstudy.status, simstudy.report and simstudy.export.

      $APP_CONFIG_GROUPS
      Keys, each of which can be overridden as key=value:

      $CONFIG
