"""One R process, which runs r_server.R and answers one request at a time."""

import contextlib
import os
import queue
import shutil
import signal
import struct
import subprocess
import threading
import uuid
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from simstudy.errors import StudyError
from simstudy.processes import ONE_THREAD, Death, end_process
from simstudy.signals import SCHEDULERS_WARNINGS
from simstudy.user_code.r_values import RValue, parsed, serialized

SERVER = Path(__file__).with_name("r_server.R")
LINES_KEPT = 200  # of what R prints during one request


class RExited(Exception):
    """R ended before it answered."""

    def __init__(self, death: Death) -> None:
        super().__init__(death)
        self.death = death


class RProcess:
    """R ends by itself when this process does. A worker's R is also killed with that worker."""

    def __init__(self) -> None:
        rscript = shutil.which("Rscript")
        if rscript is None:
            raise StudyError(
                "A plugin in R needs Rscript, which is not on the PATH. Install R from "
                "https://cran.r-project.org, or on Debian and Ubuntu with: apt install r-base-core"
            )
        self._marker = uuid.uuid4().hex.encode()
        self._answers: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._printed: deque[bytes] = deque(maxlen=LINES_KEPT)
        self._owner = os.getpid()
        with _signals_blocked():
            self._process: Any = subprocess.Popen(
                [rscript, SERVER, self._marker.decode()],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                env=os.environ | ONE_THREAD | {"LANGUAGE": "en"},
            )
        threading.Thread(target=self._read_output, daemon=True).start()

    @property
    def is_running(self) -> bool:
        """A forked process cannot use its parent's R."""
        return self._owner == os.getpid() and self._process.poll() is None

    @property
    def printed(self) -> str:
        """The end of what R has printed since the last request was sent."""
        return b"".join(list(self._printed)).decode(errors="replace").strip()

    def ask(self, request: dict[str, Any]) -> RValue:
        content = serialized(request)
        self._printed.clear()
        try:
            with contextlib.suppress(OSError):  # R has ended, as the next step finds
                self._process.stdin.write(struct.pack(">d", len(content)) + content)
                self._process.stdin.flush()
            answer = self._await_answer()
        except BaseException:  # such as Ctrl-C, after which R's answer would be taken for the next one's
            self.close(timeout=0)
            raise
        if answer is None:
            self.close()
            raise RExited(Death(self._process.returncode))
        return parsed(answer)

    def _await_answer(self) -> bytes | None:
        while True:
            try:
                return self._answers.get(timeout=0.5)
            except queue.Empty:
                if self._process.poll() is not None:  # and a program that it started keeps its output open
                    return None

    def _read_output(self) -> None:
        with self._process.stdout as output:
            for line in output:
                if line.startswith(self._marker):
                    self._answers.put(line.removeprefix(self._marker))
                else:
                    self._printed.append(line)
        self._answers.put(None)

    def close(self, timeout: float = 5.0) -> None:
        """R gets `timeout` seconds to exit, and is then killed."""
        if self._owner != os.getpid():
            return
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        try:
            self._process.wait(timeout)
        except subprocess.TimeoutExpired:
            end_process(self._process.pid)
            self._process.wait()


@contextlib.contextmanager
def _signals_blocked() -> Iterator[None]:
    """R inherits this. Ctrl-C and a scheduler's warning would make it quit, as if its estimator had."""
    if os.name != "posix":
        yield
        return
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, *SCHEDULERS_WARNINGS])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
