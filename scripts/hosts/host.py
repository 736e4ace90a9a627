"""Python handles no fault, but its faulthandler displaces our handler, and puts back what it had found."""

import ctypes
import faulthandler
import os
import resource
import signal
import tempfile


def need(line: int) -> None:
    assert line == 0, f"the guest failed in line {line}"


def crash_is_reported() -> bool:
    with tempfile.TemporaryFile() as report:
        child = os.fork()
        if child == 0:
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            faulthandler.enable(report)
            ctypes.string_at(1)
        status = os.waitpid(child, 0)[1]
        return os.WTERMSIG(status) == signal.SIGSEGV and b"crash_is_reported" in os.pread(report.fileno(), 9999, 0)


guest = ctypes.CDLL("libguest.so")
faulthandler.enable()
need(guest.guest_start())
for change in [faulthandler.disable, faulthandler.enable] * 100:
    need(guest.guest_work())
    change()
    need(guest.guest_prepare())
assert crash_is_reported()
