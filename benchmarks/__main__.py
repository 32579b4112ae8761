"""python -m benchmarks [PART...]"""

import argparse
import os

# Every side of every ratio gets one BLAS thread per process. NumPy reads this as it loads.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

from benchmarks import harness
from benchmarks.parts import PARTS

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(PARTS)}")
    parser.add_argument("--rounds", type=int, default=3, help="how many runs a median is taken of")
    parser.add_argument(
        "--cpu", action="store_true", help="count CPU time, not elapsed time, on a busy machine"
    )
    parser.add_argument("--tiny", action="store_true", help="only see that the parts run")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - PARTS.keys():
        parser.error(f"no part {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    harness.OPTIONS.rounds, harness.OPTIONS.cpu = max(arguments.rounds, 1), arguments.cpu
    if arguments.tiny:
        harness.OPTIONS.tiny, harness.OPTIONS.rounds = True, 1
    os.sched_setaffinity(0, harness.CORES)
    harness.SCRATCH.mkdir(exist_ok=True)
    print("| work | corrpipe | against | ratio |\n|---|---|---|---|")
    for name in arguments.parts or PARTS:
        PARTS[name]()
    harness.empty_store()
