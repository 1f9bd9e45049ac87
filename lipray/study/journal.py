"""A ledger with the store behind it: events take effect at once, and are committed in groups."""

from collections.abc import Iterator
from contextlib import contextmanager

from lipray.study.events import Event
from lipray.study.ledger import Ledger
from lipray.study.store import Store


class Journal:
    """The gate holds one, and shares it with its parts. Without a store, a commit does nothing."""

    def __init__(self, store: Store | None) -> None:
        self.store = store
        self.ledger = Ledger(store)
        self.uncommitted: list[Event] = []
        self.in_batch = False

    def log(self, event: Event) -> None:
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
        was_in_batch = self.in_batch
        self.in_batch = True
        try:
            yield
        except BaseException:
            self.ledger, self.uncommitted = before
            raise
        finally:
            self.in_batch = was_in_batch
        self.commit()
