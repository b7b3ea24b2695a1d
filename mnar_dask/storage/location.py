"""A folder on disk or in an object store, with the few file operations that stores need."""

import os
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

from mnar_dask.errors import MnarError, install_hint

StorePath = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None


def locate(store: StorePath, storage_options: StorageOptions = None) -> "Location":
    if not isinstance(store, str | os.PathLike):
        raise MnarError(f"A store is named by a path or a URL, not by a {type(store).__name__}.")
    url = os.fspath(store).removeprefix("file://")
    if "://" in url:
        return Bucket(url.rstrip("/"), dict(storage_options or {}))
    # Absolute, because workers have working directories of their own.
    return Folder(os.path.abspath(os.path.expanduser(url)))


def without_secrets(text: str) -> str:
    """Blank the user, password and query of each URL.

    >>> without_secrets("cannot reach https://me:secret@example.org/panel?token=secret")
    'cannot reach https://***@example.org/panel?***'
    """
    return re.sub(r"(://[^\s?]*\?)[^\s'\"]+", r"\1***", re.sub(r"://[^/\s]*@", "://***@", text))


@dataclass(frozen=True, repr=False)
class _Place:
    url: str
    options: dict[str, Any] = field(default_factory=dict)

    def __truediv__(self, name: str) -> Self:
        return replace(self, url=f"{self.url}/{name}")

    def __repr__(self) -> str:
        return without_secrets(self.url)

    @contextmanager
    def _explaining(self, action: str, name: str = "") -> Iterator[None]:
        try:
            yield
        except MnarError:
            raise
        except Exception as error:  # Each object store's client has exceptions of its own.
            cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
            raise MnarError(
                f"Could not {action} {self / name if name else self}: {without_secrets(cause)}. "
                "Mend that and try again."
            ) from error


class Folder(_Place):
    """Files on disk. A write is on the disk before it is given its name."""

    def read(self, name: str) -> bytes | None:
        with self._explaining("read", name):
            try:
                with open(f"{self.url}/{name}", "rb", buffering=0) as file:
                    return file.readall()
            except (FileNotFoundError, NotADirectoryError):
                return None

    def write(self, name: str, data: bytes) -> None:
        target = Path(self.url, name)
        draft = target.with_name(f".{uuid4().hex}.draft")
        with self._explaining("write", name):
            target.parent.mkdir(parents=True, exist_ok=True)
            try:
                with open(draft, "wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(draft, target)
            finally:
                draft.unlink(missing_ok=True)

    def move(self, moves: Mapping[str, str]) -> None:
        for source, name in moves.items():
            with self._explaining("write", name):
                Path(self.url, name).parent.mkdir(parents=True, exist_ok=True)
                os.replace(Path(self.url, source), Path(self.url, name))

    def link(self, name: str, target: str) -> None:
        """Point a symbolic link at `target`, in one step."""
        draft = Path(self.url, f".{name}.draft")
        with self._explaining("write", name):
            draft.unlink(missing_ok=True)
            draft.symlink_to(target, target_is_directory=True)
            os.replace(draft, Path(self.url, name))
        self.flush([name])

    def flush(self, names: Iterable[str], *, contents: bool = False) -> None:
        """Make the names of these files outlast a power cut, and their contents if another wrote them."""
        paths = [Path(name) for name in names]
        folders = {parent for path in paths for parent in path.parents}
        for path in [*paths, *folders] if contents else folders:
            with suppress(OSError):  # Not every system can sync a folder.
                descriptor = os.open(self.url / path, os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)

    def remove(self, names: Iterable[str]) -> None:
        for name in names:
            with self._explaining("remove", name):
                Path(self.url, name).unlink(missing_ok=True)
            with suppress(OSError):
                for parent in Path(name).parents[:-1]:
                    os.rmdir(self.url / parent)

    def remove_all(self) -> None:
        shutil.rmtree(self.url, ignore_errors=True)

    def children(self) -> list[str]:
        with self._explaining("list"):
            try:
                return sorted(os.listdir(self.url))
            except FileNotFoundError:
                return []
            except NotADirectoryError:
                raise MnarError(f"{self} is a file, not a folder. Choose another path.") from None

    def sizes(self) -> dict[str, int]:
        """The size of every file below this folder."""
        found = {}
        for folder, _, names in os.walk(self.url, followlinks=True):
            for name in names:
                path = os.path.join(folder, name)
                with suppress(OSError):  # A writer may have moved it since the listing.
                    found[path[len(self.url) + 1 :].replace(os.sep, "/")] = os.stat(path).st_size
        return found


class Bucket(_Place):
    """Objects behind an fsspec URL. An object appears whole or not at all."""

    def _open(self) -> tuple[Any, str]:
        from fsspec import url_to_fs

        try:
            return url_to_fs(self.url, **{"use_listings_cache": False, **self.options})
        except (ImportError, ValueError, TypeError) as error:
            fix = install_hint("s3") if self.url.startswith("s3") else "Check the URL and its options."
            raise MnarError(f"Cannot open {self}: {without_secrets(str(error))}. {fix}") from error

    def read(self, name: str) -> bytes | None:
        files, root = self._open()
        with self._explaining("read", name):
            try:
                return files.cat_file(f"{root}/{name}")
            except FileNotFoundError:
                return None

    def write(self, name: str, data: bytes) -> None:
        files, root = self._open()
        with self._explaining("write", name):
            files.pipe_file(f"{root}/{name}", data)

    def create(self, name: str, data: bytes) -> bool:
        """Write an object unless it exists, and say whether it was written."""
        files, root = self._open()
        with self._explaining("write", name):
            try:
                files.pipe_file(f"{root}/{name}", data, mode="create")
            except FileExistsError:
                return False
        return True

    def move(self, moves: Mapping[str, str]) -> None:
        files, root = self._open()
        with self._explaining("write to"), ThreadPoolExecutor(16) as pool:
            list(pool.map(lambda source: files.cp_file(f"{root}/{source}", f"{root}/{moves[source]}"), moves))
        self.remove(moves)

    def flush(self, names: Iterable[str], *, contents: bool = False) -> None:
        """Objects are durable once written."""

    def remove(self, names: Iterable[str]) -> None:
        files, root = self._open()
        with self._explaining("remove from"):
            for name in names:
                with suppress(FileNotFoundError):
                    files.rm_file(f"{root}/{name}")

    def remove_all(self) -> None:
        self.remove(self.sizes())

    def children(self) -> list[str]:
        files, root = self._open()
        with self._explaining("list"):
            try:
                paths = [path.rstrip("/") for path in files.ls(root, detail=False)]
            except FileNotFoundError:
                return []
        return sorted(path.rpartition("/")[2] for path in paths if path != root)

    def sizes(self) -> dict[str, int]:
        files, root = self._open()
        with self._explaining("list"):
            return {
                path[len(root) + 1 :]: info["size"] for path, info in files.find(root, detail=True).items()
            }


Location = Folder | Bucket
