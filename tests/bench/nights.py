"""Backs one file up for 150 nights, with a prune each week, and compares the end with a fresh repository."""

import os
import random
import shutil
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path
from statistics import mean

from harness import Row, assert_same, fresh, size_mb
from rows import RowMaker
from tools import Backup

NIGHTS = 150
LATE_NIGHTS = 30
FIRST_NIGHT = datetime(2025, 1, 1, 2, tzinfo=UTC)
RETENTION = ["--keep-daily", "14", "--keep-weekly", "8"]
TABLE_ROWS = 60_000
DATABASE_ROWS = 40_000
RESTORES = 5


def table(source: Path) -> Iterator[None]:
    """Writes a CSV file, and for each further night rewrites a random 1% of its rows."""
    chance = random.Random(5)
    maker = RowMaker(chance)
    rows = [maker.record(number) for number in range(TABLE_ROWS)]
    while True:
        (source / "table.csv").write_text("".join(rows))
        yield
        for number in chance.sample(range(TABLE_ROWS), TABLE_ROWS // 100):
            rows[number] = maker.record(number)


def database(source: Path) -> Iterator[None]:
    """Writes an SQLite file, and for each further night changes a number in a random 1% of its rows."""
    chance = random.Random(6)
    maker = RowMaker(chance)
    with closing(sqlite3.connect(source / "data.db")) as db:
        db.execute("CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER, words TEXT)")
        rows = ((row, chance.getrandbits(40), maker.words(35)) for row in range(DATABASE_ROWS))
        db.executemany("INSERT INTO t VALUES (?, ?, ?)", rows)
        while True:
            db.commit()
            yield
            edited = chance.sample(range(DATABASE_ROWS), DATABASE_ROWS // 100)
            db.executemany("UPDATE t SET n = ? WHERE id = ?", [(chance.getrandbits(40), row) for row in edited])


CASES: dict[str, Callable[[Path], Iterator[None]]] = {"table": table, "database": database}


def best_restores(tools: Sequence[Backup], source: Path) -> tuple[list[float], float]:
    """Each repository's quickest restore, taken in turn, and the most memory that any took."""
    best, peak = [float("inf")] * len(tools), 0.0
    for _ in range(RESTORES):
        for index, tool in enumerate(tools):
            target = fresh(tool.home / "target")
            os.sync()
            cost, restored = tool.restore(source, target)
            assert_same(source, restored)
            best[index], peak = min(best[index], cost.seconds), max(peak, cost.peak_mb)
    return best, peak


def age(work: Path, case: str, settings: Sequence[str]) -> list[Row]:
    source = fresh(work / "source")
    aged, new = Backup(work / "aged"), Backup(work / "new")
    aged.init(*settings)
    added, peak = [], 0.0
    for night, _ in zip(range(NIGHTS), CASES[case](source), strict=False):
        before = size_mb(aged.repository)
        time = (FIRST_NIGHT + timedelta(days=night)).isoformat()
        peak = max(peak, aged.call("snapshot", "--time", time, source.name, cwd=source.parent).peak_mb)
        added.append(size_mb(aged.repository) - before)
        if night % 7 == 6:
            peak = max(peak, aged.call("prune", *RETENTION).peak_mb)
    peak = max(peak, aged.call("check", "--read-data").peak_mb)
    new.init(*settings)
    new.snapshot(source)
    (aged_seconds, fresh_seconds), restore_peak = best_restores([aged, new], source)
    row: Row = {
        "Workload": case,
        "Full copy, MB": added[0],
        "Second night, MB": added[1],
        f"Mean of the last {LATE_NIGHTS}, MB": mean(added[-LATE_NIGHTS:]),
        "At the end, MB": size_mb(aged.repository),
        "Restore, s": aged_seconds,
        "Fresh restore, s": fresh_seconds,
        "Peak MB": max(peak, restore_peak),
    }
    shutil.rmtree(work)
    return [row]
