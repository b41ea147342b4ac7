"""Very many files, chunks, bytes and snapshots, each at full size and at a tenth of it."""

import os
import shutil
import subprocess
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from operator import attrgetter
from pathlib import Path

from harness import Cost, Row, drop_page_cache, evict, fresh, measure, settle, warm
from tools import PASSWORD, Backup
from workloads import versions

Steps = dict[str, Cost]
SNAPSHOTS_IN_A_PART = 20


def feed(tool: Backup, size: int, *flags: str, seed: int = 0) -> Cost:
    """Takes a snapshot of random bytes from a pipe. AES makes them faster than the kernel does."""
    noise = f"openssl enc -aes-128-ctr -K {seed:032x} -iv {0:032x} -in /dev/zero 2>/dev/null | head -c {size}"
    with subprocess.Popen(noise, shell=True, stdout=subprocess.PIPE) as pipe:
        return measure([tool.name, "snapshot", "--stdin", f"noise-{seed}", *flags], tool.env, stdin=pipe.stdout)


def many_files(work: Path, count: int, per_folder: int) -> Steps:
    source, tool = fresh(work / "source"), Backup(work / "backup")
    for number in range(count):
        folder = source / f"folder-{number // per_folder}"
        if number % per_folder == 0:
            folder.mkdir()
        (folder / f"file-{number}.txt").write_bytes(b"This is file number %d.\n" % number)
    settle()
    tool.init()
    # Otherwise the tenth would be read from memory, and the whole perhaps from disk.
    drop_page_cache()
    steps = {"snapshot": tool.snapshot(source), "unchanged snapshot": tool.snapshot(source)}
    steps["ls -R"] = tool.call("ls", "-R", "latest")
    steps["restore"], _ = tool.restore(source, fresh(work / "target"))
    steps["check --read-data"] = tool.call("check", "--read-data")
    tool.call("snapshot", source, "--exclude", "*[05].txt")
    steps["prune"] = tool.call("prune", "--keep-last", "1", "--max-unused", "0")
    return steps


def try_snapshot(tool: Backup, source: Path, is_index_cold: bool) -> Cost:
    """Takes a snapshot, then puts the repository and its cache back as they were."""
    cache, files = tool.home / "cache", set(tool.repository.rglob("*"))
    saved = shutil.copytree(cache, tool.home / "saved")
    warm(source)
    os.sync()
    (evict if is_index_cold else warm)(cache)
    cost = tool.snapshot(source)
    for path in set(tool.repository.rglob("*")) - files:
        if path.is_file():
            path.unlink()
    shutil.rmtree(cache)
    saved.rename(cache)
    return cost


def many_chunks(data: Path, work: Path, count: int) -> Steps:
    empty, full = Backup(work / "empty"), Backup(work / "full")
    empty.init()
    full.init()
    filler = ("--chunker", "fixed:size=512", "--name", "filler")
    # A tenth comes from a snapshot that the prune removes.
    feed(full, count // 10 * 512, *filler, seed=1)
    steps = {"storing nine tenths": feed(full, count // 10 * 9 * 512, *filler, seed=2)}
    for workload in ("tree", "media"):
        source = versions(data, workload)[0]
        rounds = [
            {
                "an empty repository": try_snapshot(empty, source, is_index_cold=False),
                "it": try_snapshot(full, source, is_index_cold=False),
                "it, index on disk": try_snapshot(full, source, is_index_cold=True),
            }
            for _ in range(3)
        ]
        for name in rounds[0]:
            steps[f"{workload} into {name}"] = sorted((costs[name] for costs in rounds), key=attrgetter("seconds"))[1]
    steps["check"] = full.call("check")
    steps["prune"] = full.call("prune", "--keep-last", "1")
    shutil.rmtree(full.home / "cache")
    steps["rebuilding the index"] = full.call("ls", "latest")
    return steps


def long_stream(work: Path, size: int) -> Steps:
    tool = Backup(work / "backup")
    tool.init()
    return {"snapshot": feed(tool, size)}


def many_snapshots(work: Path, count: int) -> Steps:
    """To be quick to make, they are taken in small plain repositories, merged, and copied to an encrypted one."""
    source, no_password = fresh(work / "source"), {"BACKUP_PASSWORD": ""}
    plain, tool = Backup(work / "plain", env=no_password), Backup(work / "backup")
    plain.init("--no-encrypt")
    empty = shutil.copytree(plain.repository, work / "empty")

    def take_part(first: int) -> Path:
        part = Backup(work / f"part-{first}", env=no_password)
        shutil.copytree(empty, part.repository)
        counter = fresh(part.home / "source") / "counter"
        for number in range(first, first + SNAPSHOTS_IN_A_PART):
            counter.write_text(str(number))
            part.call("snapshot", counter.parent, "--as-path", source)
        return part.home

    with ThreadPoolExecutor(4) as pool:
        for home in pool.map(take_part, range(0, count, SNAPSHOTS_IN_A_PART)):
            shutil.copytree(home / "repo", plain.repository, dirs_exist_ok=True)
            shutil.rmtree(home)
    tool.init()
    steps = {
        "copy": measure([plain.name, "copy", "--to", tool.repository], plain.env | {"BACKUP_TO_PASSWORD": PASSWORD})
    }
    (source / "counter").write_text("the first")
    tool.snapshot(source)
    (source / "counter").write_text("a small change")
    settle()
    return steps | {"list": tool.call("list"), "a small snapshot": tool.snapshot(source)}


# Each case's title and size, and what runs it, given the data's folder, a folder to work in and a size.
CASES: dict[str, tuple[str, int, Callable[[Path, Path, int], Steps]]] = {
    "folder": ("1,000,000 files in one folder", 10**6, lambda _, work, count: many_files(work, count, count)),
    "spread": ("1,000,000 files, 100 a folder", 10**6, lambda _, work, count: many_files(work, count, 100)),
    "chunks": ("10,000,000 chunks", 10**7, many_chunks),
    "stream": ("20 GB through --stdin", 20 * 10**9, lambda _, work, size: long_stream(work, size)),
    "snapshots": ("10,000 snapshots", 10**4, lambda _, work, count: many_snapshots(work, count)),
}


def grow(data: Path, work: Path, case: str) -> list[Row]:
    title, size, run_case = CASES[case]
    tenth, whole = (run_case(data, fresh(work / str(part)), part) for part in (size // 10, size))
    shutil.rmtree(work)
    return [
        {
            "Work": title,
            "Step": step,
            "A tenth, s": tenth[step].seconds,
            "Whole, s": cost.seconds,
            "A tenth, peak MB": tenth[step].peak_mb,
            "Whole, peak MB": cost.peak_mb,
        }
        for step, cost in whole.items()
    ]
