"""A ledger with the store behind it: events take effect at once, and are committed in groups."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lipray.study.ledger import Ledger
from lipray.study.store import Event, Store


class Journal:
    """Without a store, a commit does nothing."""

    def __init__(self, store: Store | None) -> None:
        self.store = store
        self.ledger = Ledger(store)
        self.uncommitted: list[Event] = []
        self.in_batch = False

    def log(self, kind: str, trial_id: int | None = None, /, **body: Any) -> None:
        event = Event(kind, trial_id, body)
        self.ledger.apply(event)
        self.uncommitted.append(event)

    def commit(self) -> None:
        """If this fails, the events are kept for the next try."""
        if self.uncommitted and not self.in_batch:
            if self.store:
                self.store.append(self.uncommitted)
            self.uncommitted = []

    @contextmanager
    def batch(self) -> Iterator[None]:
        """Commit the block's events together, or, if it raises, forget them."""
        before = self.ledger.copy(), self.uncommitted[:]
        outer, self.in_batch = self.in_batch, True
        try:
            yield
        except BaseException:
            self.ledger, self.uncommitted = before
            raise
        finally:
            self.in_batch = outer
        self.commit()
