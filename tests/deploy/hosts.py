"""Hosts made of Linux namespaces, each with its own address, name and /tmp.

They are joined by a switch that has no other port, so nothing on them can reach this machine's network. All their
processes are in one PID namespace, which the kernel empties when its first process ends, as that does with pytest.
"""

import contextlib
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from tests.pipeline.support import PATIENCE, ROOT, wait_for

SUBNET = "10.77.0"
TOOLS = {"ip": "iproute2", "unshare": "util-linux", "nsenter": "util-linux", "mount": "mount"}
"""The Debian package of each command."""


def require(tools):
    """Skip unless this user can make hosts, and has those tools and `tools`."""
    if os.geteuid() != 0:
        pytest.skip("needs root, to make hosts from namespaces")
    if missing := sorted({package for tool, package in (TOOLS | tools).items() if not shutil.which(tool)}):
        pytest.skip(f"needs the Debian packages {' '.join(missing)}")
    trial = subprocess.run(
        ["unshare", "--net", "--pid", "--fork", "--mount-proc", "true"], capture_output=True, text=True, check=False
    )
    if trial.returncode:
        pytest.skip(f"needs the right to make namespaces, as in a privileged container ({trial.stderr.strip()})")


class Command:
    """A process on a host, with its output in a file."""

    def __init__(self, arguments, log, **options):
        self.log = log
        with log.open("wb") as file:
            self.process = subprocess.Popen(
                list(map(str, arguments)), stdin=subprocess.DEVNULL, stdout=file, stderr=file, **options
            )

    @property
    def output(self):
        return self.log.read_text(errors="replace")

    def wait_until(self, condition):
        """Wait for `condition`, and fail at once if the process ends first."""

        def holds():
            ended = self.process.poll() is not None
            result = condition()
            assert result or not ended, self.output
            return result

        return wait_for(holds)

    def wait_until_it_says(self, text):
        self.wait_until(lambda: text in self.output)

    def finish(self, code=0):
        self.process.wait(PATIENCE)
        assert self.process.returncode == code, self.output
        return self.output


def _hold_namespaces(command, script):
    """Run `script` in the namespaces that `command` makes. Return its process, and the id by which to enter them."""
    process = subprocess.Popen(
        [*command, "bash", "-ec", f"{script}\necho ready\nread -r _"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )
    assert process.stdout.readline() == b"ready\n"
    (shell,) = psutil.Process(process.pid).children()
    return process, shell.pid


class Network:
    """The switch. `folder` gets each host's /tmp and each command's output."""

    def __init__(self, folder):
        self.folder = folder
        self.hosts = []
        self.environment = os.environ | {
            "HOME": "/tmp/home",
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "PYTHONPATH": str(ROOT),
            "RAY_GRAFANA_HOST": "DISABLED",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        for name in list(self.environment):
            if name.lower().endswith("_proxy") or name in ("TMPDIR", "RAY_TMPDIR"):
                del self.environment[name]
        (folder / "hosts").write_text("127.0.0.1 localhost\n")
        (folder / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")  # never DNS
        script = f"""
            mount --bind {shlex.quote(str(folder))}/hosts /etc/hosts
            mount --bind {shlex.quote(str(folder))}/nsswitch.conf /etc/nsswitch.conf
            ip link add switch up type bridge
        """
        self._process, self.pid = _hold_namespaces(
            ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"], script
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.communicate()

    def ip(self, *arguments):
        subprocess.run(["nsenter", f"--target={self.pid}", "--net", "ip", *map(str, arguments)], check=True)


class Host:
    """A machine on a `Network`. It sees this one's files, apart from /tmp and /dev/shm."""

    def __init__(self, network, name, *, shared=None, has_hbf=True):
        """`shared` is a folder to mount at /tmp/shared. Without `has_hbf`, it has only the dependencies."""
        self.network, self.name = network, name
        network.hosts.append(self)
        self.address = f"{SUBNET}.{len(network.hosts)}"
        with (network.folder / "hosts").open("a") as hosts:
            hosts.write(f"{self.address} {name}\n")
        self.tmp = network.folder / name
        for folder in ("home", "work"):
            (self.tmp / folder).mkdir(parents=True)
        (self.tmp / "home/ray_bootstrap_config.yaml").write_text("{}")  # or Ray asks cloud metadata addresses

        mounts = [["-t", "tmpfs", "none", "/dev/shm"]]
        if shared:
            mounts.append(["--mkdir", "--bind", shared, self.tmp / "shared"])
        for needed in map(Path, {ROOT, sys.prefix, sys.base_prefix}):
            if needed.is_relative_to("/tmp"):
                mounts.append(["--mkdir", "--bind", needed, self.tmp / needed.relative_to("/tmp")])
        mounts.append(["--rbind", self.tmp, "/tmp"])
        if not has_hbf:
            mounts += [["-t", "tmpfs", "none", ROOT / package] for package in ("hbf", "pipeline", "tests")]
        script = "\n".join(shlex.join(["mount", *map(str, mount)]) for mount in mounts)
        script += f"\necho {name} >/proc/sys/kernel/hostname\nip link set lo up"
        enter = ["nsenter", f"--target={network.pid}", "--pid", "--mount"]
        self._process, self.pid = _hold_namespaces([*enter, "unshare", "--net", "--uts", "--mount"], script)

        network.ip("link", "add", name, "type", "veth", "peer", "name", "eth0", "netns", self.pid)
        network.ip("link", "set", name, "master", "switch", "up")
        self.run("ip", "address", "add", f"{self.address}/24", "dev", "eth0")
        self.run("ip", "link", "set", "eth0", "up")
        assert "default" not in self.run("ip", "route")

    def start(self, *arguments, folder="/tmp/work", variables=None, **options):
        handle, log = tempfile.mkstemp(".log", f"{self.name}-{Path(arguments[0]).name}-", self.network.folder)
        os.close(handle)
        enter = ["nsenter", f"--target={self.pid}", "--net", "--uts", "--mount", "--pid", f"--wdns={folder}"]
        environment = self.network.environment | (variables or {})
        return Command([*enter, *arguments], Path(log), env=environment, **options)

    def run(self, *arguments, code=0, **options):
        return self.start(*arguments, **options).finish(code)

    def listens(self, port):
        return bool(self.run("ss", "--no-header", "--listening", "--tcp", f"sport = {port}"))

    def unplug(self):
        self.network.ip("link", "set", self.name, "down")

    def plug_in(self):
        self.network.ip("link", "set", self.name, "up")

    def processes(self):
        """Return the live processes that were started on it."""
        own = Path(f"/proc/{self.pid}/ns/net")
        found = []
        for process in psutil.Process().children(recursive=True):
            with contextlib.suppress(OSError):  # it has ended
                if process.pid != self.pid and own.samefile(f"/proc/{process.pid}/ns/net"):
                    found.append(process)
        return found

    def crash(self):
        """Kill all that runs on it."""
        while processes := self.processes():
            for process in processes:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
