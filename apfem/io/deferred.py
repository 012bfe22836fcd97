"""A file whose changes wait in memory, since HDF5 crashes if one of its own writes fails."""

import io
import os
from collections.abc import Buffer
from typing import IO


class DeferredFile(io.RawIOBase):
    """Reads see the changes at once. The disk gets them only from `commit`."""

    def __init__(self, disk: IO[bytes]) -> None:
        self._disk, self._position = disk, 0
        self._size = self._stored_size = disk.seek(0, os.SEEK_END)
        self._writes: list[tuple[int, bytes]] = []

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size

    def write(self, buffer: Buffer) -> int:
        data = bytes(buffer)
        self._writes.append((self._position, data))
        self._position += len(data)
        self._size = max(self._size, self._position)
        return len(data)

    def readinto(self, buffer: Buffer) -> int:
        view = memoryview(buffer).cast("B")
        start, stop = self._position, self._position + len(view)
        view[:] = os.pread(self._disk.fileno(), len(view), start).ljust(len(view), b"\0")
        for offset, data in self._writes:
            low, high = max(start, offset), min(stop, offset + len(data))
            if low < high:
                view[low - start : high - start] = data[low - offset : high - offset]
        self._position = stop
        return len(view)

    def commit(self) -> None:
        """What needs new room goes first, so that a full disk leaves the old content valid."""
        added, replaced = [], []
        for offset, data in self._writes:
            inside = max(self._stored_size - offset, 0)
            added.append((offset + inside, data[inside:]))
            replaced.append((offset, data[:inside]))
        if self._size > self._stored_size:
            self._disk.truncate(self._size)
        for offset, data in added + replaced:
            self._disk.seek(offset)
            self._disk.write(data)
        self._disk.flush()
