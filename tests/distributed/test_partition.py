"""Partitioned matrices. The device count is fixed when JAX starts, so these tests run in other processes."""

import os
import socket
import subprocess
import sys

from tests.support import ROOT, run_on_eight_devices


def test_on_eight_devices():
    run_on_eight_devices(
        "tests/distributed/on_eight_devices.py", "tests/distributed/multigrid_on_eight_devices.py"
    )


def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "tests.distributed.in_two_processes", address]
    environment = {**os.environ, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    # JAX's CPU collectives hang if one process loads a program from the cache and the other compiles it.
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    logs, processes = [tmp_path / f"{rank}.log" for rank in range(2)], []
    try:
        for rank, log in enumerate(logs):
            with log.open("w") as out:
                options = {"cwd": ROOT, "env": environment, "stdout": out, "stderr": out}
                processes.append(subprocess.Popen([*command, str(rank)], **options))
        codes = [process.wait(timeout=600) for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert codes == [0, 0], "\n".join(log.read_text()[-5000:] for log in logs)
