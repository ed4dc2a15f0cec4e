"""A labeller in a process of its own, so that its crashes, hangs and prints cost one label at most.

Requests and replies are lines of JSON on that process's standard input and output, which it hides from the labeller.
"""

import faulthandler
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import psutil
from ase import Atoms
from ase.io.jsonio import decode, encode

from tnmlip.errors import InputError
from tnmlip.labellers.calculating import InProcess, LabelError, Results
from tnmlip.labellers.finding import Address, Labeller

LOG = "labeller.log"
_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; del sys.argv[1:]; from {__name__} import serve; serve()"
_LOADING, _FIRST_LABEL, _LEAST, _LEAVING = 3600.0, 86400.0, 60.0, 2.0  # seconds
_PATIENCE = 100
"""Times the slowest label so far. That leaves room for a slab's vacuum, and for an SCF that is slow to converge."""


class Process:
    """It lasts from label to label, and is started again after a crash or a hang.

    Args:
        timeout: The seconds that a label may take; by default they follow from the labels so far.

    Raises:
        InputError: The labeller does not load.
    """

    def __init__(self, labeller: Labeller, timeout: float | None) -> None:
        self._labeller, self._timeout = labeller, timeout
        self._slowest = dict[int, float]()  # seconds, by the number of atoms
        self._start()

    def label(self, atoms: Atoms, folder: Path | None) -> Results:
        """With that as the current folder, in which `LOG` gets what it prints."""
        if self._process.poll() is not None:
            self.close()
            self._start()
        began, size = time.monotonic(), len(atoms)
        results = self._ask([atoms, str(folder)], self._timeout or self._limit(size))
        self._slowest[size] = max(self._slowest.get(size, 0.0), time.monotonic() - began)
        return results

    def close(self) -> None:
        with suppress(OSError):
            self._requests.close()
        try:
            self._process.wait(2 * _LEAVING)
        except subprocess.TimeoutExpired:
            _kill(self._process.pid)
            self._process.wait()
        self._replies.close()

    def _limit(self, size: int) -> float:
        """DFT's cost grows with the cube of the number of atoms."""
        expected = [seconds * max(1, size / atoms) ** 3 for atoms, seconds in self._slowest.items()]
        return max(_LEAST, _PATIENCE * max(expected)) if expected else _FIRST_LABEL

    def _start(self) -> None:
        command = [sys.executable, "-u", "-c", _PROGRAM, *(str(Path(each).absolute()) for each in sys.path)]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self._process.stdin
        assert self._process.stdout
        self._requests, self._replies = self._process.stdin, self._process.stdout
        try:
            self._ask([self._labeller.name, self._labeller.make], _LOADING)
        except BaseException as error:
            self.close()
            if isinstance(error, LabelError):
                raise InputError(f"{self._labeller.name}: it does not load: {error}") from None
            raise

    def _ask(self, request: Any, seconds: float) -> Any:
        alarm, began = threading.Timer(seconds, _kill, [self._process.pid]), time.monotonic()
        alarm.start()
        try:
            with suppress(BrokenPipeError):  # then there is no reply either
                self._requests.write(f"{encode(request)}\n".encode())
                self._requests.flush()
            line = self._replies.readline()
        finally:
            alarm.cancel()
        if not line.endswith(b"\n"):
            self.close()
            if time.monotonic() - began >= seconds:
                raise LabelError(f"it was stopped after {seconds:.0f} s; --timeout allows more")
            status = self._process.returncode
            raise LabelError(
                f"its process ended: {signal.strsignal(-status) if status < 0 else f'status {status}'}"
            )
        kind, value = decode(line.decode(), always_array=False)
        if kind:
            raise {"InputError": InputError, "LabelError": LabelError}[kind](value)
        return value


def serve() -> None:
    """The program of that process."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "w")
    if hasattr(os, "register_at_fork"):  # or a fork that outlives a crash would hide it
        os.register_at_fork(after_in_child=replies.close)
    _redirect(os.devnull, os.O_RDONLY, 0)  # mpirun would swallow the requests
    os.dup2(2, 1)
    faulthandler.enable()
    lines, worker = SimpleQueue[bytes](), None
    threading.Thread(target=_listen, args=(requests, lines), daemon=True).start()
    with suppress(KeyboardInterrupt, BrokenPipeError):
        for line in iter(lines.get, b""):
            (subject, place), reply = decode(line.decode(), always_array=False), list[Any](["", None])
            try:
                if worker is None:
                    address = Address(*place)
                    with suppress(OSError):  # on a cluster there may be no such folder
                        os.chdir(address.folder)
                    worker = InProcess(Labeller(subject, address))
                else:
                    _redirect(Path(place, LOG), os.O_WRONLY | os.O_CREAT | os.O_APPEND, 1, 2)
                    reply[1] = worker.label(subject, Path(place))
            except (InputError, LabelError) as error:
                reply = ["InputError" if isinstance(error, InputError) else "LabelError", str(error)]
                if worker and error.__cause__:
                    traceback.print_exception(error.__cause__)
            print(encode(reply), file=replies, flush=True)


def _listen(requests: Iterable[bytes], lines: SimpleQueue[bytes]) -> None:
    """Once tnmlip is gone, even by a kill, no calculation is left running."""
    for line in requests:
        lines.put(line)
    lines.put(b"")
    time.sleep(_LEAVING)
    _kill(os.getpid())


def _redirect(path: str | Path, flags: int, *streams: int) -> None:
    opened = os.open(path, flags, 0o666)
    for stream in streams:
        os.dup2(opened, stream)
    os.close(opened)


def _kill(pid: int) -> None:
    """With all that it started, such as mpirun and its ranks."""
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        family = process.children(recursive=True)
        for each in [*family, process] if pid == os.getpid() else [process, *family]:
            with suppress(psutil.Error):
                each.kill()
