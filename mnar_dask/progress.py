"""Long work reports its stages here; the command line draws them and job logs record them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Listener = Callable[[str, int, int], None]
Step = TypeVar("Step")

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Call `listener(stage, done, total)` as work inside the block advances."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def advance(stage: str, done: int, total: int) -> None:
    if (listener := _listener.get()) is not None:
        listener(stage, done, total)


def track(stage: str, steps: Sequence[Step]) -> Iterable[Step]:
    for done, step in enumerate(steps):
        advance(stage, done, len(steps))
        yield step
    advance(stage, len(steps), len(steps))
