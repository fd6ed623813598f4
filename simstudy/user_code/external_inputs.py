"""How a user's code can depend on what lies outside it: files, the environment, and other programs."""

import os
import sys
from functools import cache
from typing import Any

_ENVIRONMENT = {"environ", "environb", "getenv", "expandvars"}
_ANY_CODE = {"eval", "exec", "globals", "vars", "modules", "import_module", "__import__"}
_PROGRAMS = {"subprocess", "system", "popen", "Popen", "startfile", "pty", "pexpect", "rpy2", "CDLL", "cdll"}
_READING = ("read", "load", "open", "safe_load", "genfromtxt", "fromfile")  # the beginnings of such names
_STARTING = ("execl", "execv", "spawnl", "spawnv", "posix_spawn", "create_subprocess")

# These variables say where and how Python was started. `nice`, for one, sets "_".
_OF_THE_START = {"_", "SHLVL", "PWD", "OLDPWD", "PATH", "HOME", "USER", "LOGNAME", "SHELL", "TERM", "TMPDIR"}
_OF_THE_START |= {"HOST", "HOSTNAME", "DISPLAY", "COLUMNS", "LINES", "CUDA_VISIBLE_DEVICES"}
_OF_LAUNCHERS = ("PYTHON", "SLURM", "SUBMITIT_", "SSH_", "PBS_", "LSB_", "SGE_")

_STARTS = {"subprocess.Popen", "os.system", "os.exec", "os.spawn", "os.posix_spawn", "os.startfile"}
_STARTS |= {"os.fork", "os.forkpty"}


def leads_outside(name: str) -> bool:
    """Whether code that uses a function, module or attribute of this name may depend on something unseen."""
    return name in _ENVIRONMENT | _ANY_CODE | _PROGRAMS or name.startswith(_READING + _STARTING)


def reads_environment(name: str) -> bool:
    return name in _ENVIRONMENT


def setting_in_environment(name: str) -> str | None:
    """The value of this environment variable, unless it only tells how Python was started."""
    if name in _OF_THE_START or name.startswith(_OF_LAUNCHERS) or name.endswith("_THREADS"):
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
        sys.addaudithook(self._hear)

    def _hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event in _STARTS:
            self.started += 1


@cache
def program_counter() -> ProgramCounter:
    """A process has only one, since it cannot be removed."""
    return ProgramCounter()
