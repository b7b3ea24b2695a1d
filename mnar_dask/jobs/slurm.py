"""Workers as Slurm jobs, through dask-jobqueue."""

import logging
import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from mnar_dask.errors import MnarError, install_hint
from mnar_dask.jobs.clusters import ONE_THREAD, dashboard_options
from mnar_dask.jobs.jobfile import SlurmCluster

if TYPE_CHECKING:
    from distributed import Client, Security


@contextmanager
def slurm_cluster(settings: SlurmCluster) -> Iterator["Client"]:
    """Submit the workers, and cancel them afterwards.

    Nodes are shared with other people, so the cluster speaks TLS with keys made for this run alone.
    """
    if not (find_spec("dask_jobqueue") and find_spec("cryptography")):
        raise MnarError(f"A Slurm cluster needs dask-jobqueue and cryptography. {install_hint('slurm')}")
    if shutil.which("sbatch") is None:
        raise MnarError("There is no sbatch on the PATH. Run the job on a node that can submit to Slurm.")
    from distributed import Client

    os.makedirs(settings.work_directory, exist_ok=True)
    with (
        TemporaryDirectory(prefix=".keys-", dir=settings.work_directory) as keys,
        _start(settings, keys) as cluster,
        Client(cluster) as client,
    ):
        _submit(cluster, client, settings)
        yield client


def _start(settings: SlurmCluster, keys: str) -> Any:
    import psutil
    from dask_jobqueue import SLURMCluster

    if settings.interface and settings.interface not in (interfaces := psutil.net_if_addrs()):
        raise MnarError(f"This node has no interface '{settings.interface}'. It has {', '.join(interfaces)}.")
    loopback = {} if settings.interface else {"host": "127.0.0.1"}
    return SLURMCluster(
        job_name="mnar-worker",
        queue=settings.partition,
        account=settings.account,
        cores=settings.cores,
        processes=settings.cores,
        memory=settings.memory,
        walltime=settings.walltime,
        interface=settings.interface,
        job_extra_directives=settings.directives,
        job_script_prologue=[*(f"export {name}=1" for name in ONE_THREAD), *settings.prologue],
        worker_extra_args=[
            *(["--host", "127.0.0.1"] if loopback else []),
            *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
        ],
        scheduler_options=loopback | dashboard_options(),
        security=_new_keys(keys),
        log_directory=settings.work_directory,
        silence_logs=logging.ERROR,
    )


def _new_keys(folder: str) -> "Security":
    """One self-signed certificate for every member, in a folder that only its owner can read."""
    from distributed import Security

    made, certificate, key = Security.temporary(), f"{folder}/certificate.pem", f"{folder}/key.pem"
    Path(certificate).write_text(made.tls_client_cert)
    Path(key).write_text(made.tls_client_key)
    files = {
        f"tls_{role}_{part}": path
        for role in ("client", "scheduler", "worker")
        for part, path in (("cert", certificate), ("key", key))
    }
    return Security(require_encryption=True, tls_ca_file=certificate, **files)


def _submit(cluster: Any, client: "Client", settings: SlurmCluster) -> None:
    # Submitting happens in the background, where a refusal would only be logged.
    trial = subprocess.run(
        ["sbatch", "--test-only"], input=cluster.job_script(), capture_output=True, text=True
    )
    if trial.returncode:
        complaint = " ".join(trial.stderr.split())
        raise MnarError(f"Slurm refused the workers ({complaint}). Check [cluster] in the job file.")
    cluster.scale(jobs=settings.jobs)
    deadline = time.monotonic() + settings.wait_seconds
    while not client.nthreads():
        if time.monotonic() > deadline:
            raise MnarError(
                f"No Slurm worker joined within {settings.wait_seconds:g} seconds. If the jobs were queued, "
                f"raise wait_seconds. If they ran, see their logs in {settings.work_directory}, and "
                "on a cluster of several nodes set interface."
            )
        time.sleep(0.2)
