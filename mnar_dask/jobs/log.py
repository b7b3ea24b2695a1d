"""A run's log: one line for each event, as text or as JSON."""

import json
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, Literal, TextIO

from mnar_dask.errors import MnarWarning
from mnar_dask.progress import listening
from mnar_dask.storage.location import without_secrets

LogFormat = Literal["text", "json"]

_SECONDS_BETWEEN_PROGRESS = 30


@dataclass
class Log:
    stream: TextIO
    format: LogFormat = "text"
    timings: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    _last_line: float = field(default_factory=time.monotonic)

    def write(self, event: str, message: str, *, level: str = "info", **details: Any) -> None:
        now, message = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}", without_secrets(message)
        if self.format == "json":
            line = json.dumps({"time": now, "level": level, "event": event, "message": message, **details})
        else:
            line = f"{now} {level.upper():<7} {message}"
        print(line, file=self.stream, flush=True)
        self._last_line = time.monotonic()

    def warn(self, message: Warning | str, *_: object, **__: object) -> None:
        if (text := without_secrets(str(message))) not in self.warnings:
            self.warnings.append(text)
            self.write("warning", text, level="warning")

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        seconds = self.timings[name] = round(time.perf_counter() - started, 3)
        self.write("step", f"Finished {name} in {seconds:.1f} s.", step=name, seconds=seconds)

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Send warnings here, and the progress of work that would otherwise be silent for long."""
        with warnings.catch_warnings(), listening(self._progress):
            warnings.simplefilter("always", MnarWarning)
            warnings.showwarning = self.warn
            yield

    def _progress(self, stage: str, done: int, total: int) -> None:
        if time.monotonic() - self._last_line > _SECONDS_BETWEEN_PROGRESS:
            self.write("progress", f"{stage}: {done} of {total}.", stage=stage, done=done, total=total)
