"""Where the server listens."""

import ipaddress
import socket

_PORTS = range(7860, 7880)


def listen(host: str, port: int | None) -> socket.socket:
    """On this port, or else the first usual one that is free."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    for candidate in _PORTS if port is None else [port]:
        try:
            return socket.create_server((host, candidate), family=family)
        except OSError as error:
            failure = error
    cause = str(failure.strerror or failure).partition(" (while")[0]
    raise OSError(f"cannot listen on {host}, port {candidate}: {cause}; choose another --port or --host") from failure


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
