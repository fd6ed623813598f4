"""Prove the cluster features on a real, single-node Slurm that listens on loopback only.

    sudo .venv/bin/python scripts/slurm_check.py

It installs Debian's Slurm packages if they are absent, so use a disposable machine with two CPUs.
The daemons keep their state in a scratch folder, and are stopped at the end.
"""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

EXAMPLE = Path(__file__).resolve().parent.parent / "examples" / "own_study"
PACKAGES = ("slurmctld", "slurmd", "slurm-client", "munge")
STUDY = ["scenario=setting1_40pct", "replicates=240"]
SLURM = ["-m", "hydra/launcher=slurm", "hydra.launcher.cpus_per_task=1"]
BROKEN = """
import os
from simstudy import register_design
from my_study import FrailPatients

@register_design("broken")
class Broken(FrailPatients):
    def covariates(self, n, rng):
        x = super().covariates(n, rng)
        if n == 500 and "SLURM_JOB_ID" in os.environ:
            raise RuntimeError("this design fails on the cluster")
        return x
"""


def output(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()


def require(holds: object, claim: str) -> None:
    print(f"{'ok    ' if holds else 'FAILED'} {claim}", flush=True)
    if not holds:
        sys.exit(1)


def wait_for(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + 300
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"Timed out waiting for {what}.")
        time.sleep(0.2)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def cluster(folder: Path) -> Iterator[None]:
    host = socket.gethostname().split(".")[0]
    settings = {
        "ClusterName": "check",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmctldPort": free_port(),
        "SlurmdPort": free_port(),
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "AuthType": "auth/munge",
        "AuthInfo": f"socket={folder}/munge.socket,cred_expire=10",  # a requeued job waits for that expiry
        "SlurmUser": "root",
        "StateSaveLocation": folder / "state",
        "SlurmdSpoolDir": folder / "spool",
        "SlurmctldPidFile": folder / "slurmctld.pid",
        "SlurmdPidFile": folder / "slurmd.pid",
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "MpiDefault": "none",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_Core",
        "SlurmdParameters": "config_overrides",
        "ReturnToService": 2,
        "KillWait": 2,
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000",
        "PartitionName": "main Nodes=ALL Default=YES State=UP",
    }
    for name in ("state", "spool"):
        (folder / name).mkdir(parents=True)
    (folder / "slurm.conf").write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    munge = ["munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files]
    with contextlib.ExitStack() as stack:
        for command in (munge, ["slurmctld", "-D"], ["slurmd", "-D"]):
            log = stack.enter_context((folder / f"{command[0]}.log").open("w"))
            daemon = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
            stack.callback(daemon.terminate)
            wait_for((folder / "munge.socket").exists, "munge")
        wait_for(lambda: output("sinfo", "--noheader", "--format=%t") == "idle", "an idle node")
        try:
            yield
        finally:
            output("scancel", "--partition=main")
            wait_for(lambda: not jobs(), "the queue to empty")


def jobs() -> list[str]:
    return output("squeue", "--noheader", "--format=%i").split()


def start(folder: str, *options: str) -> subprocess.Popen[bytes]:
    with open(f"{folder}.log", "a") as log:
        command = [sys.executable, "-m", "simstudy", *options, f"output_dir={folder}"]
        return subprocess.Popen(command, stdout=log, stderr=log)


def results(folder: str) -> list[bytes]:
    paths = [*Path(folder).glob("*/summary.csv"), *Path(folder).glob("*/replicates.parquet")]
    return [path.read_bytes() for path in paths]


def logs(folder: str) -> str:
    return "".join(path.read_text() for path in Path(folder).glob("_logs/*/.submitit/*/*_log.err"))


def midway(folder: str) -> subprocess.Popen[bytes]:
    sweep = start(folder, *SLURM, *STUDY)
    wait_for(lambda: list(Path(folder).glob("*/chunks/*.parquet")), "the first stored replicates")
    return sweep


def resumed(folder: str) -> bool:
    """Whether one job started from nothing, and another from stored replicates."""
    starts = logs(folder).count("replicates stored")
    from_nothing = logs(folder).count(": 0 replicates stored")
    return 0 < from_nothing < starts


def check() -> None:
    require(start("alone", *STUDY).wait() == 0 and len(results("alone")) == 2, "the study runs without Slurm")
    expected = results("alone")
    check_shards(expected)
    check_a_cancelled_job(expected)
    check_a_requeued_job(expected)
    check_a_users_code()


def check_shards(expected: list[bytes]) -> None:
    code = start("shards", *SLURM, *STUDY, "shards=3", "shard=range(3)").wait()
    require(code == 0 and results("shards") == expected, "three shards merge to the same bytes")
    require(logs("shards").count("with 1 worker") == 3, "each job keeps to its one CPU")


def check_a_cancelled_job(expected: list[bytes]) -> None:
    sweep = midway("cancelled")
    output("scancel", *jobs())
    wait_for(lambda: not jobs(), "the cancelled job to end")
    sweep.send_signal(signal.SIGINT)  # without Slurm's accounting, submitit would wait for that job forever
    require(sweep.wait() != 0 and not results("cancelled"), "a job is cancelled midway")
    require("partial" in output(sys.executable, "-m", "simstudy.status", "cancelled"), "status says partial")
    code = start("cancelled", *SLURM, *STUDY, "hydra.launcher.cpus_per_task=2").wait()
    require(
        code == 0 and resumed("cancelled") and results("cancelled") == expected,
        "it resumes to the same bytes",
    )


def check_a_requeued_job(expected: list[bytes]) -> None:
    sweep = midway("requeued")
    output("scancel", "--signal=USR2", *jobs())  # the warning of a time limit or a preemption
    require(
        sweep.wait() == 0 and resumed("requeued"), "a job that is told to stop requeues itself and resumes"
    )
    require(results("requeued") == expected, "it ends with the same bytes")


def check_a_users_code() -> None:
    shutil.copytree(EXAMPLE, "own")
    Path("own/broken.py").write_text(BROKEN)
    study = ["--config-dir", "own", "scenario=frail_patients", "n=500", "replicates=8", "bootstrap=20"]
    code = start("mine", *SLURM, *study, "hydra.launcher.cpus_per_task=2").wait()
    require(
        code == 0 and b"Augmented IPW" in results("mine")[0], "a user's design and estimator run in workers"
    )
    code = start(
        "failing", *SLURM, *study, "scenario.plugins=[broken.py]", "scenario.design.kind=broken"
    ).wait()
    require(
        code != 0 and "Traceback" in logs("failing"), "a failed job logs its traceback, and the sweep fails"
    )


def main() -> None:
    if os.geteuid() != 0:
        sys.exit(__doc__)
    if not all(map(shutil.which, ("slurmctld", "slurmd", "sbatch", "munged"))):
        quiet = os.environ | {"DEBIAN_FRONTEND": "noninteractive"}
        subprocess.run(["apt-get", "update", "-qq"], check=True)
        subprocess.run(
            ["apt-get", "install", "-qq", "--no-install-recommends", *PACKAGES], check=True, env=quiet
        )
    scratch = Path(tempfile.mkdtemp(prefix="slurm-check-"))
    print(f"Working in {scratch}, which is kept if a check fails. {output('slurmd', '-V')}", flush=True)
    with contextlib.chdir(scratch), cluster(scratch / "slurm"):
        check()
    shutil.rmtree(scratch)


if __name__ == "__main__":
    main()
