"""This machine's address, found without a look-up and without a word to any outside server."""

import ipaddress
import os
import socket
from contextlib import suppress
from pathlib import Path

_CONNECT_SECONDS = 5.0
_INTERFACE = "LIPRAY_INTERFACE"


def own_ip() -> str:
    """That of the interface which the user named, else of the one with the default route, else of the first."""
    import psutil

    states = psutil.net_if_stats()
    addresses = {
        name: entry.address
        for name, entries in psutil.net_if_addrs().items()
        for entry in reversed(entries)
        if entry.family == socket.AF_INET and (name not in states or states[name].isup)
    }
    if named := os.environ.get(_INTERFACE):
        if named not in addresses:
            raise ValueError(f"{_INTERFACE} is {named!r}. The interfaces with an address here: {', '.join(addresses)}.")
        return addresses[named]
    candidates = (
        ipaddress.ip_address(addresses[name]) for name in [*_default_routes(), *addresses] if name in addresses
    )
    return next((str(ip) for ip in candidates if not ip.is_loopback and not ip.is_link_local), "127.0.0.1")


def _default_routes() -> list[str]:
    with suppress(OSError):
        routes = [line.split() for line in Path("/proc/net/route").read_text().splitlines()]
        return [route[0] for route in routes if route[1] == route[7] == "00000000"]
    return []


def own_ip_toward(address: str) -> str | None:
    """The address from which this machine reaches `address` (host:port). None if nothing answers there."""
    host, _, port = address.rpartition(":")
    try:
        with socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS) as connection:
            return str(connection.getsockname()[0])
    except (OSError, ValueError, OverflowError):
        return None
