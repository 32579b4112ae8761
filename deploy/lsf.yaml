# Workers as LSF jobs. slurm.yaml explains the shared keys.
scheduler: lsf
cores: 8
memory: 24GB          # converted to the unit that your lsf.conf sets
walltime: "02:00:00"  # LSF counts whole minutes
jobs: 4
# queue: normal
# account: my-project
log_directory: logs
