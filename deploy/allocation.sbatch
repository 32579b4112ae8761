#!/usr/bin/env bash
# Runs a scheduler, the workers and the driver inside one allocation of several nodes.
#   sbatch allocation.sbatch CATALOG STORE
#SBATCH --job-name=corrpipe
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=16
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=3G
#SBATCH --time=02:00:00
set -euo pipefail
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

# A scheduler runs any code sent to it, so it gets a certificate that lasts for this job only.
# The folder must be on a file system that all the nodes share.
private=$(mktemp -d "$PWD/corrpipe-tls-XXXXXX")
trap 'kill $(jobs -p) 2>/dev/null || true; wait; rm -rf "$private"' EXIT
python -c 'import sys; from corrpipe.engine.clusters import tls; tls.write_certificate(sys.argv[1])' \
    "$private"
certificate=$private/certificate.pem
# Under Python 3.13, one closed connection would break the others without the preloaded module.
preload=corrpipe.engine.clusters.tls
tls=(--tls-ca-file "$certificate" --tls-cert "$certificate" --tls-key "$private/key.pem"
    --preload "$preload")
shared=(--scheduler-file "$private/scheduler.json" --no-dashboard --dashboard-address 127.0.0.1:0)

# Set SCHEDULER_HOST to this node's name on the network that the nodes should use.
dask scheduler --host "tls://${SCHEDULER_HOST:-$(hostname)}" --port 0 "${tls[@]}" "${shared[@]}" &
until grep -qs '"address"' "$private/scheduler.json"; do kill -0 $!; sleep 1; done
address=$(python -c 'import json, sys; print(json.load(open(sys.argv[1]))["address"])' \
    "$private/scheduler.json")
srun dask worker --nthreads 1 --memory-limit 0 --preload-nanny "$preload" "${tls[@]}" "${shared[@]}" &

corrpipe run "$1" --store "$2" --scheduler "$address" \
    --tls-files "$certificate" "$certificate" "$private/key.pem" &
driver=$!

# Without its scheduler or its workers, the driver would hold the nodes until the time limit.
status=0
wait -n || status=$?
if kill $driver 2>/dev/null; then
    wait $driver || true
    echo "the scheduler or the workers ended before the run did" >&2
    status=1
fi
exit $status
