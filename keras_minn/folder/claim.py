"""One process's right to write a result folder, and the hidden files that it keeps beside that folder.

The lock ends with its process, however that dies. Whoever takes it next undoes a swap that was cut short and clears
the leftovers.
"""

import atexit
import glob
import secrets
import shutil
import zlib
from contextlib import suppress
from pathlib import Path
from typing import ClassVar, Self

from .lock import Lock

# So many characters of the folder's name start the names beside it, which may have only 255 bytes.
_NAME_IN_HIDDEN = 40
_NAME_IN_KEPT = 50


class Claim:
    """The right to write the folder `target`. `take` gives it, and `release` or the end of the process ends it."""

    _held: ClassVar[dict[Path, "Claim"]] = {}

    def __init__(self, target: Path, shown: str | Path) -> None:
        self.target = target
        self.overwrite = False  # whether earlier results may be replaced
        checksum = zlib.crc32(bytes(Path(target.name)))  # it tells apart long names that start alike
        self._prefix = f".{target.name[:_NAME_IN_HIDDEN]}.{checksum:08x}"
        self._old = self._sibling("old")
        self._lock = Lock(self._sibling("lock"), shown)

    @classmethod
    def held(cls, target: Path) -> "Claim | None":
        """This process's claim on `target`, if it has one."""
        return cls._held.get(target)

    @classmethod
    def take(cls, target: Path, shown: str | Path) -> Self:
        """Claim `target`, or raise if another process has it. The error names it as `shown`."""
        claim = cls(target, shown)
        target.parent.mkdir(parents=True, exist_ok=True)
        claim._lock.acquire()
        cls._held[target] = claim
        atexit.register(claim.release)
        claim._tidy()
        return claim

    def release(self) -> None:
        if self._held.get(self.target) is self:
            del self._held[self.target]
            atexit.unregister(self.release)
            self._lock.release()

    def scratch(self) -> Path:
        """A new name beside the folder. What is left under it will be deleted."""
        return self._sibling(f"scratch-{secrets.token_hex(4)}")

    def swap_in(self, staging: Path) -> None:
        """Put `staging` in the folder's place."""
        try:
            if self.target.exists():
                self.target.rename(self._old)
            staging.rename(self.target)
        finally:
            self._settle()

    def keep(self, staging: Path) -> Path:
        """Give `staging` a visible name that is never cleared."""
        name = f"{self.target.name[:_NAME_IN_KEPT]}.new-{secrets.token_hex(4)}"
        return staging.rename(self.target.with_name(name))

    def _settle(self) -> None:
        """Drop the old folder if new results have taken its place, and otherwise bring it back."""
        if not self._old.exists():
            return
        if (self.target / "report.json").exists():
            # Renamed first, so that a half-deleted folder is never brought back.
            shutil.rmtree(self._old.rename(self.scratch()), ignore_errors=True)
        else:
            with suppress(OSError):  # other files have taken the place, which is then refused
                self._old.rename(self.target)

    def _tidy(self) -> None:
        self._settle()
        for leftover in self.target.parent.glob(f"{glob.escape(self._prefix)}.scratch-*"):
            shutil.rmtree(leftover, ignore_errors=True)

    def _sibling(self, role: str) -> Path:
        return self.target.with_name(f"{self._prefix}.{role}")
