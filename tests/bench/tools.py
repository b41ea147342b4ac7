"""How each backup tool is driven. All encrypt, but for bup, and compress and cut as they do by default."""

import subprocess
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path

from harness import Command, Cost, fresh, measure

PASSWORD = "benchmark"


class Tool(ABC):
    """One tool with a new repository and cache below `home`."""

    name: str
    version_flag = "--version"

    def __init__(self, home: Path, location: str | None = None, env: dict[str, str] | None = None) -> None:
        self.home = fresh(home)
        self.repository = home / "repo"
        self.count = 0
        self.env = {
            "HOME": str(home),
            "XDG_CACHE_HOME": str(home / "cache"),
            **self.variables(location or str(self.repository)),
            **(env or {}),
        }

    @classmethod
    def version(cls) -> str:
        words = subprocess.check_output([cls.name, cls.version_flag], text=True).replace("-", " ").split()
        return next(word.lstrip("v") for word in words if "." in word)

    def call(self, *arguments: str | Path, cwd: Path | None = None) -> Cost:
        return measure([self.name, *arguments], self.env, cwd)

    @abstractmethod
    def variables(self, location: str) -> dict[str, str]: ...

    def init(self, *settings: str) -> None:
        self.call("init", *settings)

    @abstractmethod
    def snapshot_command(self, source: Path) -> Command: ...

    def snapshot(self, source: Path) -> Cost:
        self.count += 1
        return measure(self.snapshot_command(source), self.env, source.parent)

    @abstractmethod
    def restore(self, source: Path, target: Path) -> tuple[Cost, Path]:
        """Restores the last snapshot into `target`, and says where in it the source is."""


class Backup(Tool):
    name = "backup"

    def variables(self, location: str) -> dict[str, str]:
        return {"BACKUP_REPO": location, "BACKUP_PASSWORD": PASSWORD}

    def snapshot_command(self, source: Path) -> Command:
        return [self.name, "snapshot", source.name]

    def restore(self, source: Path, target: Path) -> tuple[Cost, Path]:
        return self.call("restore", "latest", target), target / source.name


class Restic(Tool):
    name = "restic"
    version_flag = "version"

    def variables(self, location: str) -> dict[str, str]:
        return {"RESTIC_REPOSITORY": location, "RESTIC_PASSWORD": PASSWORD}

    def snapshot_command(self, source: Path) -> Command:
        return [self.name, "backup", source.name]

    def restore(self, source: Path, target: Path) -> tuple[Cost, Path]:
        return self.call("restore", "latest", "--target", target), target / source.name


class Rustic(Restic):
    name = "rustic"
    version_flag = "--version"

    def variables(self, location: str) -> dict[str, str]:
        return {"RUSTIC_REPOSITORY": location, "RUSTIC_PASSWORD": PASSWORD}

    def restore(self, source: Path, target: Path) -> tuple[Cost, Path]:
        return self.call("restore", "latest", target), target / source.name


class Borg(Tool):
    name = "borg"

    def variables(self, location: str) -> dict[str, str]:
        return {"BORG_REPO": location, "BORG_PASSPHRASE": PASSWORD}

    def init(self, *settings: str) -> None:
        self.call("init", "-e", "repokey-blake2", *settings)

    def snapshot_command(self, source: Path) -> Command:
        return [self.name, "create", "-C", "zstd,3", f"::{self.count}", source.name]

    def restore(self, source: Path, target: Path) -> tuple[Cost, Path]:
        return self.call("extract", f"::{self.count}", cwd=target), target / source.name


class Bupstash(Tool):
    name = "bupstash"

    def variables(self, location: str) -> dict[str, str]:
        return {"BUPSTASH_REPOSITORY": location, "BUPSTASH_KEY": str(self.home / "key")}

    def init(self, *settings: str) -> None:
        self.call("new-key", "-o", self.home / "key")
        self.call("init", *settings)

    def snapshot_command(self, source: Path) -> Command:
        return [self.name, "put", f"number={self.count}", source.name]

    def restore(self, source: Path, target: Path) -> tuple[Cost, Path]:
        return self.call("restore", "--into", target, f"number={self.count}"), target


class Bup(Tool):
    name = "bup"

    def variables(self, location: str) -> dict[str, str]:
        return {"BUP_DIR": location}

    def snapshot_command(self, source: Path) -> Command:
        return ["sh", "-c", 'bup index "$1" && bup save -n main --strip "$1"', "sh", source]

    def restore(self, source: Path, target: Path) -> tuple[Cost, Path]:
        return self.call("restore", "-C", target, "main/latest/."), target


TOOLS: dict[str, type[Tool]] = {tool.name: tool for tool in (Backup, Bupstash, Rustic, Restic, Borg, Bup)}


def start(work: Path, names: list[str], settings: Sequence[str]) -> list[Tool]:
    """These tools, each with a new repository. `settings` are flags for `backup init`."""
    tools = [TOOLS[name](work / name) for name in names]
    for tool in tools:
        tool.init(*(settings if isinstance(tool, Backup) else []))
    return tools
