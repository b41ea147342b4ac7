"""What every benchmark needs: timing a command, sizing a folder, and printing a table."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

MB = 1e6
Command = Sequence[str | Path]
Row = dict[str, str | float]


@dataclass
class Cost:
    """What one command took."""

    seconds: float
    peak_mb: float
    cpu_seconds: float


def run(command: Command) -> None:
    subprocess.run(command, check=True)


def measure(
    command: Command,
    env: Mapping[str, str],
    cwd: Path | None = None,
    stdin: IO[bytes] | None = None,
) -> Cost:
    """Runs a command that must succeed. GNU time gives its memory, which Python's own would inflate."""
    with tempfile.TemporaryFile() as errors, tempfile.NamedTemporaryFile("r") as usage:
        start = time.perf_counter()
        done = subprocess.run(
            ["time", "-f", "%M %U", "-o", usage.name, *command],
            env={**os.environ, **env},
            cwd=cwd,
            stdin=stdin or subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=errors,
            check=False,
        )
        seconds = time.perf_counter() - start
        if done.returncode != 0:
            errors.seek(0)
            sys.exit(f"{command} exited with {done.returncode}:\n{errors.read().decode(errors='replace')}")
        peak_kib, user_seconds = usage.read().split()
        return Cost(seconds, int(peak_kib) * 1024 / MB, float(user_seconds))


def size_mb(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / MB


def fresh(folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def settle() -> None:
    """Lets file times age past any tool's doubt, and leaves no writing for the timed command to wait on."""
    time.sleep(2)
    os.sync()


def warm(folder: Path) -> None:
    """Reads a folder, so that no tool finds the page cache as the one before it left it."""
    for path in folder.rglob("*"):
        if path.is_file() and not path.is_symlink():
            with path.open("rb", buffering=0) as file:
                while file.read(1 << 20):
                    pass


def evict(folder: Path) -> None:
    """Drops a folder's synced files from the page cache, and nothing else."""
    for path in folder.rglob("*"):
        if path.is_file():
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def drop_page_cache() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def assert_same(source: Path, restored: Path) -> None:
    run(["diff", "--recursive", "--no-dereference", "--brief", source, restored])


def show(value: str | float) -> str:
    if isinstance(value, str):
        return value
    decimals = 0 if value >= 100 else 1 if value >= 10 else 2 if value >= 1 else 3
    return f"{value:,.{decimals}f}"


def report(results: Path, name: str, rows: list[Row]) -> None:
    """Prints rows as a Markdown table, and keeps them as JSON."""
    results.mkdir(parents=True, exist_ok=True)
    (results / f"{name}.json").write_text(json.dumps(rows, indent=1) + "\n")
    columns = list(dict.fromkeys(column for row in rows for column in row))
    is_text = [any(isinstance(row.get(column), str) for row in rows) for column in columns]
    print(f"\n| {' | '.join(columns)} |\n|{'|'.join('---' if text else '--:' for text in is_text)}|")
    for row in rows:
        print(f"| {' | '.join(show(row.get(column, '')) for column in columns)} |", flush=True)
