"""Detect the external inputs of user-defined code: files, environment variables and other programs."""

import os
import sys
from functools import cache
from typing import Any

ENVIRONMENT = {"environ", "environb", "getenv", "expandvars"}
_DYNAMIC_CODE = {"eval", "exec", "globals", "vars", "modules", "import_module", "__import__"}
_PROGRAMS = {"subprocess", "system", "popen", "Popen", "startfile", "pty", "pexpect", "rpy2", "CDLL", "cdll"}
_READ_PREFIXES = ("read", "load", "open", "safe_load", "genfromtxt", "fromfile")
_SPAWN_PREFIXES = ("execl", "execv", "spawnl", "spawnv", "posix_spawn", "create_subprocess")

# These variables say where and how Python was started. `nice`, for one, sets "_".
_SESSION_VARIABLES = {
    "_",
    "SHLVL",
    "PWD",
    "OLDPWD",
    "PATH",
    "HOME",
    "USER",
    "LOGNAME",
    "SHELL",
    "TERM",
    "TMPDIR",
}
_SESSION_VARIABLES |= {"HOST", "HOSTNAME", "DISPLAY", "COLUMNS", "LINES", "CUDA_VISIBLE_DEVICES"}
_LAUNCHER_PREFIXES = ("PYTHON", "SLURM", "SUBMITIT_", "SSH_", "PBS_", "LSB_", "SGE_")

_PROCESS_EVENTS = {"subprocess.Popen", "os.system", "os.exec", "os.spawn", "os.posix_spawn", "os.startfile"}
_PROCESS_EVENTS |= {"os.fork", "os.forkpty"}


def is_external_input(name: str) -> bool:
    """Whether code that uses a function, module or attribute of this name may have an external input."""
    return name in ENVIRONMENT | _DYNAMIC_CODE | _PROGRAMS or name.startswith(
        _READ_PREFIXES + _SPAWN_PREFIXES
    )


def setting_in_environment(name: str) -> str | None:
    """The value of this environment variable, unless it only tells how Python was started."""
    if name in _SESSION_VARIABLES or name.startswith(_LAUNCHER_PREFIXES) or name.endswith("_THREADS"):
        return None
    return os.environ.get(name)


def without_the_environment(entries: dict[Any, Any]) -> dict[Any, Any] | None:
    """If a dict is a copy of the environment, as one for a subprocess is, what was changed in it."""
    copied = {name for name, value in os.environ.items() if _is_text(entries.get(name), value)}
    if len(copied) <= len(os.environ) / 2:
        return None
    return {name: value for name, value in entries.items() if name not in copied}


def _is_text(value: Any, text: str) -> bool:
    return isinstance(value, str) and value == text


class ProgramCounter:
    """Counts the programs that this process starts, by whatever library. Python reports each one."""

    def __init__(self) -> None:
        self.started = 0
        sys.addaudithook(self._on_audit_event)

    def _on_audit_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event in _PROCESS_EVENTS:
            self.started += 1


@cache
def program_counter() -> ProgramCounter:
    """A process has one counter, since an audit hook cannot be removed."""
    return ProgramCounter()
