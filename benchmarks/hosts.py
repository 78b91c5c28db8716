"""Several hosts on one machine: network namespaces on a bridge that reaches nothing else."""

import contextlib
import ctypes
import os
import secrets
import shutil
import subprocess
from collections.abc import Iterator

INTERFACE = "eth0"
_CLONE_NEWNET = 0x40000000


def _ip(command: str) -> None:
    subprocess.run(["ip", *command.split()], check=True, capture_output=True)


def unavailable() -> str | None:
    """Why namespaces cannot be made here, or None."""
    if not shutil.which("ip"):
        return "needs iproute2"
    try:
        with network(1):
            return None
    except subprocess.CalledProcessError:
        return "needs the privilege to make network namespaces"


class Network:
    def __init__(self) -> None:
        self._prefix = f"gradcode-{secrets.token_hex(3)}"
        self.switch = f"{self._prefix}-switch"

    def name(self, host: int) -> str:
        return f"{self._prefix}-{host}"

    def address(self, host: int) -> str:
        return f"10.77.0.{host + 1}"

    def enter(self, host: int) -> None:
        """Move this thread, and those that it starts, to `host`."""
        with open(f"/run/netns/{self.name(host)}") as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), f"cannot enter {self.name(host)}")
        os.environ.update(GLOO_SOCKET_IFNAME=INTERFACE, MASTER_ADDR=self.address(0))

    def cut(self, host: int) -> None:
        """Drop all of `host`'s packets at the switch, without its noticing."""
        _ip(f"-n {self.switch} link set port{host} nomaster")

    def limit(self, host: int, megabits: float) -> None:
        """Give `host`'s link this many Mbit/s in each direction."""
        for namespace, device in ((self.name(host), INTERFACE), (self.switch, f"port{host}")):
            shape = f"qdisc replace dev {device} root tbf rate {megabits}mbit burst 64kb latency 100ms"
            subprocess.run(["tc", "-n", namespace, *shape.split()], check=True, capture_output=True)

    def heal(self, host: int) -> None:
        _ip(f"-n {self.switch} link set port{host} master bridge0")


@contextlib.contextmanager
def network(hosts: int) -> Iterator[Network]:
    net = Network()
    with contextlib.ExitStack() as stack:
        for name in (net.switch, *map(net.name, range(hosts))):
            _ip(f"netns add {name}")
            stack.callback(_ip, f"netns delete {name}")
        _ip(f"-n {net.switch} link add bridge0 up type bridge")
        for host in range(hosts):
            name = net.name(host)
            _ip(f"-n {net.switch} link add port{host} up type veth peer name {INTERFACE} netns {name}")
            _ip(f"-n {name} address add {net.address(host)}/24 dev {INTERFACE}")
            _ip(f"-n {name} link set {INTERFACE} up")
            _ip(f"-n {name} link set lo up")
            net.heal(host)
        yield net


def interface_bytes() -> int:
    """Bytes that this thread's host has sent and received."""
    with open("/proc/thread-self/net/dev") as table:
        fields = next(line.split(":")[1] for line in table if line.strip().startswith(INTERFACE)).split()
    return int(fields[0]) + int(fields[8])
