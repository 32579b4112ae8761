"""python -m benchmarks [NAME...]"""

import os
import sys

# Every side of every ratio gets one BLAS thread per process. NumPy reads this as it loads.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

from benchmarks import floor, harness, peers, planning, scaling

BENCHMARKS = {
    function.__name__: function
    for function in (
        peers.start,
        peers.direct,
        peers.pmoired,
        floor.survey,
        scaling.long_star,
        scaling.tenfold,
        planning.planning,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
        sys.exit(f"no benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
    os.sched_setaffinity(0, harness.CORES)
    harness.SCRATCH.mkdir(exist_ok=True)
    print("| work | corrpipe | against | ratio | target |\n| --- | --- | --- | --- | --- |")
    for name in sys.argv[1:] or BENCHMARKS:
        BENCHMARKS[name]()
    harness.empty_store()
