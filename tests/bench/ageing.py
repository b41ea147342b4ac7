"""Takes 100 snapshots that each change 1%, pruning all the while, and compares with a fresh repository."""

import os
import random
import shutil
from pathlib import Path

from harness import Row, assert_same, fresh, size_mb
from tools import Backup
from workloads import bring_in, edit_rows, versions

SNAPSHOTS = 100
KEPT = 10
PRUNE_EVERY = 5
RESTORES = 3


def edit_files(files: list[Path], chance: random.Random) -> None:
    """In 1% of the files, replaces a few lines with some from another file."""
    for path in chance.sample(files, len(files) // 100):
        lines, other = (file.read_bytes().splitlines(keepends=True) for file in (path, chance.choice(files)))
        at, start = chance.randint(0, len(lines)), chance.randint(0, len(other))
        lines[at : at + chance.randint(0, 20)] = other[start : start + chance.randint(1, 20)]
        path.write_bytes(b"".join(lines))


def age(data: Path, work: Path, workload: str) -> list[Row]:
    source, chance = fresh(work / "source"), random.Random(3)
    bring_in(versions(data, workload)[0], source)
    files = sorted(path for path in source.rglob("*") if path.is_file() and not path.is_symlink())
    aged, new = Backup(work / "aged"), Backup(work / "new")
    aged.init()
    peak = 0.0
    for number in range(1, SNAPSHOTS + 1):
        if workload == "db":
            edit_rows(files[0], chance)
        else:
            edit_files(files, chance)
        peak = max(peak, aged.snapshot(source).peak_mb)
        if number % PRUNE_EVERY == 0:
            peak = max(peak, aged.call("prune", "--keep-last", str(KEPT)).peak_mb)
    new.init()
    new.snapshot(source)
    times: dict[Backup, list[float]] = {aged: [], new: []}
    for attempt in range(RESTORES):
        for tool, seconds in times.items():
            os.sync()
            cost, restored = tool.restore(source, fresh(tool.home / f"target-{attempt}"))
            seconds.append(cost.seconds)
            peak = max(peak, cost.peak_mb)
            if attempt == 0:
                assert_same(source, restored)
    row: Row = {"Workload": workload, "Aged restore, s": min(times[aged]), "Fresh restore, s": min(times[new])}
    row[f"{KEPT} kept, MB"] = size_mb(aged.repository)
    peak = max(peak, aged.call("prune", "--keep-last", "1", "--max-unused", "0").peak_mb)
    peak = max(peak, aged.call("check", "--read-data").peak_mb)
    row |= {"1 kept, MB": size_mb(aged.repository), "Fresh, MB": size_mb(new.repository), "Peak MB": peak}
    shutil.rmtree(work)
    return [row]
