# Workers as Grid Engine jobs. slurm.yaml explains the shared keys.
scheduler: sge
cores: 8
memory: 24GB
walltime: "02:00:00"
jobs: 4
# queue: all.q
# account: my-project
# resource_spec: m_mem_free=3G  # your site's word for memory; the default is h_vmem per core
directives:
  - -pe smp 8                   # your site's shared-memory environment, with the cores above
log_directory: logs
