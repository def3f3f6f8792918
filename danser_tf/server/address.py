"""Where the server listens, and the token that it needs anywhere but on the loopback address."""

import ipaddress
import os
import re
import socket

from danser_tf.errors import DanserError

TOKEN_VARIABLE = "DANSER_TOKEN"


def token() -> str | None:
    """Return the token in the environment, or None if there is none."""
    value = os.environ.get(TOKEN_VARIABLE)
    if value is not None and not re.fullmatch(r"[!-~]+", value):
        raise DanserError(
            f"{TOKEN_VARIABLE} must be ASCII letters, digits or marks, without spaces, and cannot "
            "be empty."
        )
    return value


def bound(host: str, port: int, guarded: bool) -> socket.socket:
    """Return a socket that has this address and does not listen yet.

    Unless a token keeps the server `guarded`, the address must be a loopback one.
    """
    if not 0 <= port <= 65535:
        raise DanserError(f"--port must be from 0 to 65535; got {port}.")
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise DanserError(f"--host={host} is no address: {error}.") from None
    family, kind, protocol, _, place = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    if not (guarded or ipaddress.ip_address(place[0]).is_loopback):
        raise DanserError(
            f"--host={host} lets other machines connect, so it needs a token. Put a long random "
            f"one in the environment variable {TOKEN_VARIABLE}."
        )
    # asyncio turns Nagle's delay off only for sockets that state their protocol, as this one does.
    listener = socket.socket(family, kind, protocol)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(place)
    except OSError as error:
        listener.close()
        raise DanserError(f"Cannot listen on {host}, port {port}: {error.strerror}.") from None
    return listener


def url(listener: socket.socket) -> str:
    """Return the URL of the server that has this socket."""
    host, port, *_ = listener.getsockname()
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
