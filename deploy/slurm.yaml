# Workers as Slurm jobs:  corrpipe run CATALOG --store DIR --cluster slurm.yaml
# Add --dry-run to read the job script first. docs/clusters.md describes every key.
scheduler: slurm
cores: 8             # per job; each core is one worker
memory: 24GB         # per job; allow 3 GB a core
walltime: "02:00:00" # workers retire shortly before this, and new jobs replace them
jobs: 4              # or {min: 1, max: 20}, to follow the amount of work
# queue: compute
# account: my-project
# interface: ib0     # the network that the compute nodes reach this machine on
log_directory: logs
# prologue:          # shell lines that run before the workers
#   - module load python
# directives:        # more #SBATCH options; each replaces the standard one of its kind
#   - --qos=normal
#   - --mem-per-cpu=3G
# drop_directives:   # standard options that your site forbids
#   - --mem
