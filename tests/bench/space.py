"""Says what each version of a workload adds to a repository. It gives processor time, so it can share a machine."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from harness import Cost, Row, fresh, settle, size_mb
from tools import Tool, start
from workloads import bring_in, versions


def weigh(data: Path, work: Path, workload: str, names: list[str], settings: Sequence[str]) -> list[Row]:
    source = fresh(work / "source")
    tools = start(work, names, settings)
    added: dict[Tool, list[float]] = {tool: [] for tool in tools}
    costs: dict[Tool, list[Cost]] = {tool: [] for tool in tools}
    for version in versions(data, workload):
        bring_in(version, source)
        settle()
        for tool in tools:
            costs[tool].append(tool.snapshot(source))
            added[tool].append(size_mb(tool.repository) - sum(added[tool]))
    rows: list[Row] = []
    for tool in tools:
        first, *later = added[tool]
        row: Row = {"Workload": workload, "Tool": f"{tool.name} {tool.version()}", "First, MB": first}
        row["Later, MB"] = sum(later)
        row["First, CPU s"] = costs[tool][0].cpu_seconds
        row["Later, CPU s"] = sum(cost.cpu_seconds for cost in costs[tool][1:])
        row["Peak MB"] = max(cost.peak_mb for cost in costs[tool])
        rows.append(row | {f"Version {number}, MB": size for number, size in enumerate(later, 1)})
    shutil.rmtree(work)
    return rows
