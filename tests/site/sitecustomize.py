"""With LIPRAY_TEST_NETWORK_LOG set, record and refuse any connection or look-up that is not for loopback."""

import os
import sys

LOOPBACK = ("127.0.0.1", "::1", "::ffff:127.0.0.1", "localhost")


def refuse_outside(event, args):
    if event in ("socket.connect", "socket.sendto", "socket.bind"):
        host = args[1][0] if isinstance(args[1], tuple) else None
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = args[0]
    else:
        return
    if host is not None and host not in LOOPBACK:
        with open(os.environ["LIPRAY_TEST_NETWORK_LOG"], "a") as log:
            log.write(f"{event} {host!r} {sys.argv[0]}\n")
        if event != "socket.bind":
            raise PermissionError(f"{host} is off this machine")


if "LIPRAY_TEST_NETWORK_LOG" in os.environ:
    sys.addaudithook(refuse_outside)
