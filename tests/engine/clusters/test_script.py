"""Cluster files, and the job scripts that they give for every batch system."""

import json
import re
import shutil
import subprocess
import sys
import tomllib

import pytest
import yaml
from dask.utils import parse_bytes
from hypothesis import given
from hypothesis import strategies as st

import corrpipe
from corrpipe.engine.clusters.config import ClusterConfig, read_cluster_config
from corrpipe.engine.clusters.retirement import last_call_s, lifetime_s
from corrpipe.engine.clusters.script import directives, job_script
from corrpipe.engine.clusters.systems import SYSTEMS
from tests.helpers import ROOT

DIRECTIVES = {
    "slurm": [
        "#SBATCH -N 1",
        "#SBATCH --cpus-per-task=8",
        "#SBATCH --mem=23G",
        "#SBATCH -t 02:00:00",
    ],
    "pbs": ["#PBS -l select=1:ncpus=8:mem=23GB", "#PBS -l walltime=02:00:00", "#PBS -S /bin/bash"],
    "sge": ["#$ -pe smp 8", "#$ -l h_vmem=2861M", "#$ -l h_rt=02:00:00", "#$ -S /bin/bash"],
    "lsf": ["#BSUB -n 8", "span[hosts=1]", "#BSUB -W 02:00"],
    "htcondor": [
        "RequestCpus = MY.DaskWorkerCores",
        "MY.DaskWorkerCores = 4",
        "allowed_execute_duration = 7200",
    ],
}


@pytest.fixture
def configure(tmp_path):
    def read(scheduler, **keys):
        keys = {"scheduler": scheduler, "cores": 4, "memory": "8GB", "walltime": "2:00:00"} | keys
        given = {key: value for key, value in keys.items() if value is not None}
        (tmp_path / "c.yaml").write_text(yaml.safe_dump(given))
        return read_cluster_config(tmp_path / "c.yaml")

    return read


@pytest.mark.parametrize("scheduler", DIRECTIVES)
def test_job_scripts_of_the_deploy_files(reduced, tmp_path, scheduler):
    file = shutil.copy(ROOT / f"deploy/{scheduler}.yaml", tmp_path)
    run = corrpipe.run(reduced.catalog, tmp_path / "store", cluster=file, dry_run=True)
    common = ["OPENBLAS_NUM_THREADS=1", "--nthreads 1", "--memory-limit 0", "tls://", "--tls-key"]
    common += ["--lifetime 7140s", f"{tmp_path}/logs"]
    assert [part for part in DIRECTIVES[scheduler] + common if part not in run.explanation] == []
    assert [path.name for path in tmp_path.iterdir()] == [f"{scheduler}.yaml"]


@given(st.integers(60, 10**6))
def test_workers_retire_before_the_wall_time(walltime_s):
    lifetime = lifetime_s(walltime_s)
    assert walltime_s / 2 < last_call_s(lifetime) < lifetime <= walltime_s - 15


@pytest.mark.parametrize(
    ("scheduler", "text", "seconds"),
    [
        ("slurm", "1-00:00:00", 86400),
        ("slurm", "2-12", 216000),
        ("slurm", "1-2:30", 95400),
        ("slurm", "90", 5400),
        ("slurm", "90:30", 5430),
        ("slurm", "100:00:00", 360000),
        ("lsf", "3:30", 12600),
        ("lsf", "210", 12600),
        ("lsf", "00:02:59", 120),
        ("pbs", "30:00", 1800),
        ("pbs", "3600", 3600),
        ("sge", "1::1", 3601),
        ("sge", "7200", 7200),
        ("htcondor", "7200", 7200),
        ("htcondor", "1h 30min", 5400),
    ],
)
def test_times_mean_what_each_manual_says(configure, scheduler, text, seconds):
    assert configure(scheduler, walltime=text).walltime_s == seconds


@pytest.mark.parametrize(
    ("scheduler", "text", "size", "line"),
    [
        ("slurm", "8G", 8 * 2**30, "--mem=8G"),
        ("slurm", "8g", 8 * 2**30, "--mem=8G"),
        ("slurm", "1500M", 1500 * 2**20, "--mem=1500M"),
        ("slurm", "4000", 4000 * 2**20, "--mem=4000M"),
        ("slurm", "0.5T", 2**39, "--mem=512G"),
        ("slurm", "24 GB", 24 * 10**9, "--mem=23G"),
        ("pbs", "24gb", 24 * 2**30, "-l select=1:ncpus=4:mem=24GB"),
        ("sge", "8G", 8 * 2**30, "-l h_vmem=2048M"),
        ("sge", "8g", 8 * 10**9, "-l h_vmem=1907M"),
        ("htcondor", "2GiB", 2**31, f"MY.DaskWorkerMemory = {2**31}"),
    ],
)
def test_sizes_mean_what_each_manual_says(configure, scheduler, text, size, line):
    config = configure(scheduler, memory=text)
    assert parse_bytes(config.memory) == size
    assert line in directives(config)


@pytest.mark.parametrize(
    ("scheduler", "theirs", "ours"),
    [
        ("slurm", "--mem-per-cpu=2G", "--mem=8G"),
        ("slurm", "--qos=long --mem-per-gpu 2G", "--mem=8G"),
        ("slurm", "--nodes=1", "-N 1"),
        ("slurm", "-c8", "--cpus-per-task=4"),
        ("slurm", "--mem-bind=local", None),
        ("pbs", "-l nodes=1:ppn=4,mem=8gb", "-l select=1:ncpus=4:mem=7630MB"),
        ("pbs", "-l place=pack", None),
        ("sge", "-pe openmp 4", "-pe smp 4"),
        ("sge", "-S /usr/local/bin/bash", "-S /bin/bash"),
        ("lsf", '-R "span[ptile=4]"', '-R "span[hosts=1]"'),
        ("lsf", '-R "rusage[mem=2000]"', None),
        ("htcondor", "request_cpus = 4", "RequestCpus = MY.DaskWorkerCores"),
    ],
)
def test_a_directive_takes_the_place_of_its_rival_alone(configure, scheduler, theirs, ours):
    standard = directives(configure(scheduler))
    assert ours is None or ours in standard
    pasted = SYSTEMS[scheduler].prefix + theirs
    expected = [line for line in standard if line != ours] + [theirs]
    assert directives(configure(scheduler, directives=[pasted])) == expected


def test_workers_follow_the_memory_and_time_that_directives_ask_for(configure):
    config = configure("slurm", memory=None, directives=["--mem-per-cpu=500M", "--time=10"])
    assert (parse_bytes(config.memory), config.walltime_s) == (2000 * 2**20, 600)
    assert configure("sge", directives=["-l arch=x,h_rt=0:5:0"]).walltime_s == 300


@pytest.mark.parametrize("scheduler", SYSTEMS)
def test_any_directive_can_be_dropped(configure, scheduler):
    keys = {"account": "astro", "log_directory": "logs"}
    standard = directives(configure(scheduler, **keys))
    for line in standard:
        name = line.partition("=")[0].strip() if line[0] != "-" or "-l " in line else line
        left = directives(configure(scheduler, **keys, drop_directives=[name]))
        assert left == [other for other in standard if other != line]


def test_dropping_by_another_spelling_or_by_mistake(configure):
    assert "-t 02:00:00" not in directives(configure("slurm", drop_directives=["--time"]))
    with pytest.raises(corrpipe.UsageError, match=r"'--men' names none of: .*--mem=8G"):
        directives(configure("slurm", drop_directives=["--men"]))


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"queue": "a\nrm -rf x"}, "one word"),
        ({"python": "python\nQueue 100"}, "one line"),
        ({"directives": ["--qos=a\r--x"]}, "one line"),
        ({"account": "$(id)"}, "one word"),
        ({"job": 2}, "did you mean 'jobs'"),
        ({"jobs": {"min": 5, "max": 2}}, "at least 5"),
        ({"log_directory": "my logs"}, "spaces"),
        ({"memory": "8 cores"}, "should look like 8G"),
        ({"memory": None}, "'memory' is missing"),
        ({"walltime": "soon"}, "should look like 02:00:00"),
        ({"walltime": "0:30"}, "slurm reads it as 30 s"),
    ],
)
def test_wrong_cluster_files(configure, keys, said):
    with pytest.raises(corrpipe.UsageError, match=said):
        configure("slurm", **keys)


@pytest.mark.parametrize("scheduler", SYSTEMS)
def test_a_line_break_in_the_path_of_the_store_is_refused(scheduler):
    config, files = ClusterConfig(scheduler, 2, "4GB", 600), ["my\nstore/key"] * 3
    with pytest.raises(corrpipe.UsageError, match="has a line break"):
        job_script(config, "tls://127.0.0.1:1", tls_files=files)


def condor_command(description):
    """By condor_submit's manual: macros first, then "" within "…", then '' within '…'."""
    text = re.search(r'^Arguments = "(.*)"$', description, re.MULTILINE)[1]
    text = re.sub(r"\$\w*\((\w*)[^)]*\)", lambda macro: "$" * (macro[1] == "DOLLAR"), text)
    words = re.findall(r"(?:'(?:[^']|'')*'|[^'\s])+", text.replace('""', '"'))
    words = [re.sub(r"'((?:[^']|'')*)'", lambda m: m[1].replace("''", "'"), w) for w in words]
    return [re.search("^Executable = (.*)", description, re.MULTILINE)[1], *words]


@pytest.mark.parametrize("scheduler", SYSTEMS)
def test_paths_and_prologues_reach_the_worker_intact(tmp_path, scheduler):
    folder = tmp_path / """my "survey's" $(x) `y` #1 \\n"""
    folder.mkdir()
    python = folder / "python"
    python.write_text(
        f"#!{sys.executable}\nimport json, os, sys\n"
        "print(json.dumps([sys.argv, os.environ['A'], os.environ['B']]))"
    )
    python.chmod(0o755)
    prologue = [
        "export A='it is \\n'  # the site's",
        'if true; then\n  export B="$(echo one) `echo two`"',
        "fi",
    ]
    config = ClusterConfig(scheduler, 2, "4GB", 600, python=str(python), prologue=prologue)
    files = [str(folder / name) for name in ("ca", "cert", "key")]
    script = job_script(config, "tls://127.0.0.1:1", tls_files=files)
    command = condor_command(script) if scheduler == "htcondor" else ["bash", "-c", script]
    arguments, a, b = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert arguments[:4] == [str(python), "-m", "distributed.cli.dask_worker", "tls://127.0.0.1:1"]
    assert arguments[arguments.index("--tls-key") + 1] == files[2]
    assert (a, b) == ("it is \\n", "one two")


@pytest.mark.parametrize(
    "script", sorted((ROOT / "deploy").glob("*.sbatch")), ids=lambda path: path.name
)
def test_batch_scripts_are_valid_shell(script):
    assert subprocess.run(["bash", "-n", script]).returncode == 0


def test_the_conda_environment_asks_for_the_same_versions_as_pip():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    listed = yaml.safe_load((ROOT / "deploy/environment.yml").read_text())["dependencies"]
    as_in_pip = {re.sub(r"^python-|-(base|core)\b", "", line) for line in listed}
    assert as_in_pip - set(project["dependencies"]) == {"python=3.13", "pip"}
