"""What differs between the batch systems: their commands, their answers and their spellings."""

import re
from dataclasses import dataclass, field

_UNIT_S = {"d": 86400, "h": 3600, "m": 60, "s": 1}


@dataclass(frozen=True)
class BatchSystem:
    job_class: str  # dask-jobqueue's, which writes the directives
    prefix: str  # of a directive
    submit: str
    accepted: str  # finds the job's number, among whatever else the site prints
    cancel: str
    status: tuple[str, ...]  # {} is the job's number
    ended: str  # matches the status of a job that has left the queue
    state: str  # its groups say what a job is waiting for
    clock: tuple[str, ...]  # the units of a time with one field and with two
    walltime: str  # the option that sets it
    # Options that cannot stand together, each mapped to the first of its kind.
    rivals: dict[str, str] = field(default_factory=dict)
    reads_stdin: bool = False


def _rivals(*kinds: str) -> dict[str, str]:
    return {option: kind.split()[0] for kind in kinds for option in kind.split()}


SYSTEMS = {
    "slurm": BatchSystem(
        "slurm.SLURMJob",
        "#SBATCH ",
        submit="sbatch",
        accepted=r"(?:Submitted batch job |^(?=\d+(?:;|$)))(\d+)(?:(?: on cluster |;)(\S+))?",
        cancel="scancel",
        status=("squeue", "--noheader", "--states=all", "--format=%T %r", "--jobs={}"),
        ended=r"Invalid job id|^(COMPLET|CANCELLED|\w*FAIL|TIMEOUT|OUT_OF_MEM|DEADLINE|PREEMPTED)",
        state=r"^([A-Z_]+) (?:None$|(.+))",
        clock=("m", "ms"),
        walltime="-t",
        rivals=_rivals(
            "--mem --mem-per-cpu --mem-per-gpu",
            *("-t --time", "-N --nodes", "-n --ntasks", "--cpus-per-task -c", "-J --job-name"),
            *("-p --partition", "-A --account", "-o --output", "-e --error"),
        ),
    ),
    "pbs": BatchSystem(
        "pbs.PBSJob",
        "#PBS ",
        submit="qsub",
        accepted=r"^(\d+(?:\.\S+)?)$",
        cancel="qdel",
        status=("qstat", "-f", "{}"),
        ended=r"Unknown Job Id|Job has finished|job_state = [CF]",
        state=r"(job_state = \w)|comment = (.+)",
        clock=("s", "ms"),
        walltime="walltime",
        rivals=_rivals("select nodes ncpus"),
    ),
    "sge": BatchSystem(
        "sge.SGEJob",
        "#$ ",
        submit="qsub",
        accepted=r"(?:Your job |^(?=\d+$))(\d+)",
        cancel="qdel",
        status=("qstat", "-j", "{}"),
        ended=r"Following jobs do not exist",
        state=r"^(?:error reason.*?|scheduling info):\s+(.+)",
        clock=("s",),
        walltime="h_rt",
    ),
    "lsf": BatchSystem(
        "lsf.LSFJob",
        "#BSUB ",
        submit="bsub",
        accepted=r"Job <(\d+)>",
        cancel="bkill",
        status=("bjobs", "{}"),
        ended=r"Job <\d+> is not found|\s(DONE|EXIT)\s",
        state=r"\s(PEND|RUN|[PUS]SUSP)\s",
        clock=("m", "hm"),
        walltime="-W",
        rivals=_rivals("-o -oo", "-e -eo"),
        reads_stdin=True,
    ),
    "htcondor": BatchSystem(
        "htcondor.HTCondorJob",
        "",
        submit="condor_submit",
        accepted=r"submitted to cluster (\d+)",
        cancel="condor_rm",
        status=("condor_q", "{}", "-af", "JobStatus", "HoldReason"),
        ended=r"\A\s*\Z|^[34] ",
        state=r"^5 (.+)",
        clock=("s",),
        walltime="allowedexecuteduration",
    ),
}


def options_of(directive: str, scheduler: str) -> dict[str, str]:
    """What a directive sets, and to what: ``-l a=1,b=2`` sets a and b, and ``-t10`` sets -t."""
    if scheduler == "htcondor":
        name, _, value = directive.partition("=")
        return {name.strip().replace("_", "").casefold(): value.strip()}
    flag = r"--[\w-]+|-\w" if scheduler == "slurm" else r"-\w+"
    found: dict[str, str] = {}
    for name, value in re.findall(rf"(?:^|\s)({flag})(?:=|\s+(?=[^-\s]))?(\S*)", directive):
        if name == "-l" and scheduler in ("pbs", "sge"):
            found |= {part.partition("=")[0]: part.partition("=")[2] for part in value.split(",")}
        elif name == "-R" and scheduler == "lsf":
            found |= dict.fromkeys(re.findall(r"(\w+)\[", directive), value)
        else:
            found[name] = value
    return found


def kinds_of(directive: str, scheduler: str) -> dict[str, str]:
    """`options_of`, with all the spellings of one request under one name."""
    rivals = SYSTEMS[scheduler].rivals
    return {rivals.get(name, name): v for name, v in options_of(directive, scheduler).items()}


def parse_time_s(text: str, scheduler: str) -> int | None:
    """A time as that system reads it (2:00 is two minutes or two hours), or with units: 1h30m."""
    if re.fullmatch(r"(\d+ ?(d|h|min|m|s) ?)+", text):
        return sum(int(n) * _UNIT_S[unit] for n, unit in re.findall(r"(\d+) ?([dhms])", text))
    if not re.fullmatch(r"(\d+-)?\d+(:\d+){0,2}|\d*:\d*:\d*", text):
        return None
    fields = re.split("[-:]", text)
    short = {len(units): units for units in SYSTEMS[scheduler].clock}
    units = "dhms" if "-" in text else "hms" if len(fields) == 3 else short.get(len(fields))
    if units is None:
        return None
    return sum(int(n or 0) * _UNIT_S[unit] for n, unit in zip(fields, units, strict=False))


def parse_size(text: str, scheduler: str) -> int | None:
    """Bytes. GB is decimal; G, gb and GiB are binary, as batch systems count."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?(?:([KMGT])(i?B)?)?", text, re.IGNORECASE)
    if not match or not (match[2] or scheduler in ("slurm", "htcondor")):
        return None
    unit = (match[2] or "M") + (match[3] or "")
    decimal = unit[1:] == "B" or (scheduler == "sge" and unit in "kmgt")
    return int(float(match[1]) * (1000 if decimal else 1024) ** " KMGT".index(unit[0].upper()))
