"""Finding the address at which other hosts can reach this one."""

import contextlib
import ipaddress
import os
import socket
import struct
from collections.abc import Mapping, Sequence

LOOPBACK = "127.0.0.1"
_SIOCGIFADDR = 0x8915  # The ioctl that reads an interface's IPv4 address.


def own_address(environment: Mapping[str, str] = os.environ, others: Sequence[str] = ()) -> str:
    """The address of the interface that the user named for gloo or NCCL, or else the `routed_address`."""
    routed = routed_address(environment, others)
    for variable, prefix in (("GLOO_SOCKET_IFNAME", "="), ("NCCL_SOCKET_IFNAME", "")):
        if setting := environment.get(variable):
            known = _addresses()
            named = [known[name] for name in select_interfaces(prefix + setting, list(known))]
            if outward := [each for each in named if not ipaddress.ip_address(each).is_loopback] or named:
                return routed if routed in outward else outward[0]
    if routed is None:
        raise OSError("this host's name and MASTER_ADDR lead only to the loopback interface")
    return routed


def outward_address(others: Sequence[str], is_required: bool) -> str | None:
    """This host's `own_address`. If it has none, the result is None, or an OSError if one `is_required`."""
    try:
        return own_address(others=others)
    except OSError:
        if is_required:
            raise
        return None


def gloo_needs_address() -> bool:
    """Whether gloo would announce loopback. It resolves the host's name, which on Debian gives 127.0.1.1."""
    return not (os.environ.get("GLOO_SOCKET_IFNAME") or _route_to(socket.gethostname()))


def select_interfaces(setting: str, names: list[str]) -> list[str]:
    """NCCL's syntax: prefixes between commas, after `^` to leave them out, and after `=` for whole names."""
    excludes = setting.startswith("^")
    exact = setting.removeprefix("^").startswith("=")
    patterns = [each.partition(":")[0].strip() for each in setting.lstrip("^=").split(",") if each.strip()]
    matched = [
        name for each in patterns for name in names if name == each or (not exact and name.startswith(each))
    ]
    return [name for name in names if name not in matched] if excludes else list(dict.fromkeys(matched))


def _addresses() -> dict[str, str]:
    """Each interface's IPv4 address, or else a global IPv6 one."""
    import fcntl

    found = {}
    for _, name in socket.if_nameindex():
        with socket.socket(type=socket.SOCK_DGRAM) as udp, contextlib.suppress(OSError):
            reply = fcntl.ioctl(udp, _SIOCGIFADDR, struct.pack("256s", name.encode()))
            found[name] = socket.inet_ntoa(reply[20:24])
    with contextlib.suppress(OSError), open("/proc/thread-self/net/if_inet6") as table:
        for digits, _, _, scope, _, name in map(str.split, table):
            if int(scope, 16) == 0:
                found.setdefault(name, str(ipaddress.IPv6Address(int(digits, 16))))
    return found


def routed_address(environment: Mapping[str, str] = os.environ, others: Sequence[str] = ()) -> str | None:
    """The local end of the first route that is not loopback: to MASTER_ADDR, our own name, or the `others`.

    The `others` are other hosts. They matter on the rendezvous host, where both names may lead to loopback.
    """
    names = filter(None, (environment.get("MASTER_ADDR"), socket.gethostname(), *others))
    return next(filter(None, map(_route_to, names)), None)


def _route_to(name: str) -> str | None:
    with contextlib.suppress(OSError):
        family, kind, _, _, address = socket.getaddrinfo(name, 1, type=socket.SOCK_DGRAM)[0]
        with socket.socket(family, kind) as udp:
            udp.connect(address)  # Sends nothing: it only picks a route.
            own: str = udp.getsockname()[0]
        return None if ipaddress.ip_address(own).is_loopback else own
    return None
