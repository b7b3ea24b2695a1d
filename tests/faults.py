"""Run work in a process that is killed, or whose disk fills, at a chosen point."""

import errno
import itertools
import multiprocessing
import os
import signal
import sys
import threading

import dask

from mnar_dask.errors import MnarError

FINISHED, REFUSED, KILLED = 0, 2, -signal.SIGKILL

# Children are forked from a server that has done the imports once.
processes = multiprocessing.get_context("forkserver")
processes.set_forkserver_preload(["tests.warm"])


def run(work, fault=None):
    """The exit status of `work()` in a new process, which calls `fault()` first."""
    child = processes.Process(target=_child, args=(work, fault))
    child.start()
    child.join(120)
    assert child.exitcode is not None, "the child hangs"
    return child.exitcode


def _child(work, fault):
    if fault:
        fault()
    try:
        with dask.config.set(scheduler="synchronous"):
            work()
    except MnarError:
        sys.exit(REFUSED)


def _die():
    os.kill(os.getpid(), signal.SIGKILL)


def kill_after(seconds):
    timer = threading.Timer(seconds, _die)
    timer.daemon = True
    timer.start()


def kill_at_change(number):
    """Die just before the `number`th time that a file is renamed, linked or removed."""
    count = itertools.count()

    def watch(event, arguments):
        changes = event in ("os.rename", "os.symlink") or (
            event == "os.remove" and os.path.lexists(arguments[0])
        )
        if changes and next(count) == number:
            _die()

    sys.addaudithook(watch)


def fill_disk_at_write(number, folder):
    """From the `number`th file that is created or renamed under `folder`, there is no space for any."""
    count = itertools.count()

    def watch(event, arguments):
        creates = event == "open" and arguments[2] & os.O_CREAT and not os.path.exists(arguments[0])
        writes = creates or event in ("os.rename", "os.symlink")
        if writes and str(folder) in str(arguments) and next(count) >= number:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    sys.addaudithook(watch)
