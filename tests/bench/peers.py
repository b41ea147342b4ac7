"""Runs the tools side by side through every version of a workload."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from statistics import median

from harness import Row, assert_same, drop_page_cache, fresh, settle, size_mb, warm
from tools import start
from workloads import MAKERS, bring_in, versions

# How many times less space or time than the best peer is aimed at.
TARGETS: dict[str, dict[str, float]] = {
    "First, MB": dict.fromkeys(MAKERS, 1 / 1.03),
    "Later, MB": {"tree": 10, "tar": 20, "db": 25, "programs": 5},
    "First, s": {"tree": 1.5, "tar": 1.5, "db": 1.5, "media": 1.3, "programs": 1.3},
    "Later, s": {"tree": 3, "tar": 3, "db": 3, "programs": 1.1},
    "Unchanged, s": {"tree": 1},
    "Restore, s": {"tree": 1.5, "tar": 1.5, "db": 1.5, "media": 1.5, "programs": 1.2},
}
# The most that any one version adds, from the third on. The second pays for unwrapping compressed files.
MOST_FROM_THIRD = "Third on, most MB"
# Where a step takes a second or two, one hiccup of the machine would decide the race.
ROUNDS = {"db": 3, "media": 3, "programs": 3}


def race(data: Path, work: Path, workload: str, names: list[str], settings: Sequence[str], cold: bool) -> list[Row]:
    source = fresh(work / "source")
    tools = start(work, names, settings)
    figures: dict[str, dict[str, float]] = {name: {} for name in names}

    def add(name: str, column: str, value: float) -> None:
        figures[name][column] = figures[name].get(column, 0) + value

    def prepare(folder: Path) -> None:
        if cold:
            drop_page_cache()
        else:
            warm(folder)
            os.sync()

    peaks = dict.fromkeys(names, 0.0)
    for number, version in enumerate(versions(data, workload)):
        bring_in(version, source)
        settle()
        for tool in tools:
            stage, before = ("Later", size_mb(tool.repository)) if number else ("First", 0.0)
            prepare(source)
            cost = tool.snapshot(source)
            added = size_mb(tool.repository) - before
            add(tool.name, f"{stage}, MB", added)
            if number >= 2:
                figures[tool.name][MOST_FROM_THIRD] = max(figures[tool.name].get(MOST_FROM_THIRD, 0), added)
            add(tool.name, f"{stage}, s", cost.seconds)
            peaks[tool.name] = max(peaks[tool.name], cost.peak_mb)
            if number == 0:
                prepare(source)
                add(tool.name, "Unchanged, s", tool.snapshot(source).seconds)
    for tool in tools:
        # Targets stay until the end: ext4 is slow to reuse inodes that were freed moments ago.
        target = fresh(tool.home / "target")
        prepare(tool.repository)
        cost, restored = tool.restore(source, target)
        assert_same(source, restored)
        add(tool.name, "Restore, s", cost.seconds)
        add(tool.name, "Snapshot, peak MB", peaks[tool.name])
        add(tool.name, "Restore, peak MB", cost.peak_mb)
    order = [*TARGETS, MOST_FROM_THIRD, "Snapshot, peak MB", "Restore, peak MB"]
    rows: list[Row] = []
    for tool in tools:
        found = {column: figures[tool.name][column] for column in order if column in figures[tool.name]}
        rows.append({"Workload": workload, "Tool": f"{tool.name} {tool.version()}", **found})
    shutil.rmtree(work)
    return rows


def median_race(
    data: Path, work: Path, workload: str, names: list[str], settings: Sequence[str], cold: bool
) -> list[Row]:
    count = 1 if cold else ROUNDS.get(workload, 1)
    rounds = [race(data, work, workload, names, settings, cold) for _ in range(count)]
    return [
        {
            column: value if isinstance(value, str) else median(float(row[column]) for row in rows)
            for column, value in rows[0].items()
        }
        for rows in zip(*rounds, strict=True)
    ]


def margins(rows: list[Row]) -> list[Row]:
    """For each target, the best peer's figure divided by ours."""
    table: list[Row] = []
    for column, targets in TARGETS.items():
        line: Row = {"": column}
        for workload, target in targets.items():
            cells = {str(row["Tool"]).split()[0]: float(row[column]) for row in rows if row["Workload"] == workload}
            ours = cells.pop("backup", None)
            if ours and cells:
                best = min(cells, key=cells.__getitem__)
                ratio = cells[best] / ours
                line[workload] = f"{ratio:.2f} {best}{'' if ratio >= target else f', **short of {target:.2g}**'}"
        table.append(line)
    return table
