"""For the tests that use a real Slurm."""

import os
import subprocess
import sys
from pathlib import Path

import yaml

from tests.helpers import ROOT


def cluster_file(folder, **keys):
    standard = {"scheduler": "slurm", "cores": 1, "memory": "3G", "walltime": "10:00"}
    standard |= {"interface": "lo", "log_directory": "logs"}
    (folder / "slurm.yaml").write_text(yaml.safe_dump(standard | keys))
    return folder / "slurm.yaml"


def jobs(state="pending,running,completing", column="%i"):
    command = ["squeue", "--noheader", f"--format={column}", f"--states={state}"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


def submit(folder, script, options, *arguments):
    """Submit a script of deploy/, which logs to `folder`/log; return the job's number."""
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    command = ["sbatch", "--parsable", "--output=log", *options, ROOT / "deploy" / script]
    environment = os.environ | {"PATH": path, "SCHEDULER_HOST": "127.0.0.1"}
    said = subprocess.check_output([*command, *arguments], cwd=folder, env=environment, text=True)
    return said.strip()
