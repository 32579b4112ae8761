# Workers as PBS jobs. slurm.yaml explains the shared keys.
scheduler: pbs
cores: 8
memory: 24GB
walltime: "02:00:00"
jobs: 4
# queue: workq
# account: my-project
# resource_spec: nodes=1:ppn=8,mem=24gb  # for Torque; the default is PBS Pro's select=1:…
log_directory: logs
