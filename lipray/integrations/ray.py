"""The Ray that lipray would use, for code of your own."""

from collections.abc import Iterator
from contextlib import contextmanager

from lipray.runtime.connection import connected

__all__ = ["connection"]


@contextmanager
def connection(address: str | None = None) -> Iterator[None]:
    """Be connected to Ray for a `with` block, as `minimize` would be. Runs inside it share one start.

    That is an existing connection, else `address`, `RAY_ADDRESS` or the cluster that the script was submitted to,
    else a private local Ray that contacts nothing off the machine.
    """
    with connected(address):
        yield
