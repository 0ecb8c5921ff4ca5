"""Sharded fits give R's answers. The number of devices is fixed when JAX starts, so these are subprocesses."""

import os
import socket
import subprocess
import sys
from pathlib import Path

SCRIPT = Path(__file__).with_name("on_devices.py")


def run(*commands):
    path = os.pathsep.join(map(str, (SCRIPT.parents[1], SCRIPT.parents[2])))
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    options = {"env": direct | {"PYTHONPATH": path, "JAX_PLATFORMS": "cpu"}, "text": True}
    children = [
        subprocess.Popen(
            [sys.executable, SCRIPT, *args], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options
        )
        for args in commands
    ]
    try:
        for child in children:
            output = child.communicate(timeout=300)[0]
            assert child.returncode == 0 and "agreed" in output, output[-3000:]
    finally:
        for child in children:
            child.kill()


def test_four_devices_agree_and_gather_nothing():
    run([])


def test_two_processes_agree():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    run([port, "0"], [port, "1"])
