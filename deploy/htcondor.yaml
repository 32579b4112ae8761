# Workers as HTCondor jobs. slurm.yaml explains the shared keys.
# The execute nodes must mount the store and the data: no files are transferred.
scheduler: htcondor
cores: 4
memory: 12GB
disk: 1GB
walltime: "02:00:00"
jobs: {min: 1, max: 10}
# account: group_astro
directives:  # lines of the submit description
  - should_transfer_files = NO
log_directory: logs
