"""Makes the data: each workload is the same files on successive days."""

import random
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from harness import fresh, run

PACKAGE = "linux-source-6.1"
RELEASES = ["6.1.170-3", "6.1.176-1", "6.1.187-1", "6.1.195-1"]
ROWS = 1_000_000


def releases() -> list[str]:
    """The wanted releases of the package, or the nearest that Debian still has, which may be fewer."""
    listing = subprocess.check_output(["apt-cache", "madison", PACKAGE], text=True)
    left = {line.split("|")[1].strip() for line in listing.splitlines()}

    def patch(release: str) -> int:
        return int(release.split("-")[0].split(".")[2])

    if len(left) < 2:
        sys.exit(f"apt knows fewer than two releases of {PACKAGE}. It needs Debian 12's sources and `apt-get update`.")
    chosen = []
    for wanted in RELEASES[: len(left)]:
        distances = {release: (abs(patch(release) - patch(wanted)), release != wanted) for release in left}
        chosen.append(min(distances, key=distances.__getitem__))
        left.remove(chosen[-1])
    chosen.sort(key=patch)
    print(f"{PACKAGE}: {', '.join(chosen)}", file=sys.stderr)
    return chosen


def make_tar(_data: Path, into: Path) -> None:
    for number, release in enumerate(releases()):
        with tempfile.TemporaryDirectory(dir=into) as scratch:
            subprocess.run(["apt-get", "download", f"{PACKAGE}={release}"], cwd=scratch, check=True)
            run(["dpkg-deb", "--extract", next(Path(scratch).glob("*.deb")), scratch])
            with (fresh(into / str(number)) / "linux.tar").open("wb") as tarball:
                subprocess.run(["xzcat", f"{scratch}/usr/src/{PACKAGE}.tar.xz"], stdout=tarball, check=True)


def make_tree(data: Path, into: Path) -> None:
    for version in versions(data, "tar"):
        run(["tar", "-xf", version / "linux.tar", "-C", fresh(into / version.name), "--strip-components=1"])


def edit_rows(database: Path, chance: random.Random) -> None:
    """Rewrites the integer in a random 1% of the rows."""
    with closing(sqlite3.connect(database)) as db, db:
        edits = [(chance.getrandbits(40), row) for row in chance.sample(range(ROWS), ROWS // 100)]
        db.executemany("UPDATE t SET n = ? WHERE id = ?", edits)


def make_db(data: Path, into: Path) -> None:
    chance = random.Random(1)
    first = fresh(into / "0") / "data.db"
    with closing(sqlite3.connect(first)) as db, db, (versions(data, "tar")[0] / "linux.tar").open("rb") as text:
        db.execute("CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER, b BLOB)")
        rows = ((row, chance.getrandbits(40), text.read(400)) for row in range(ROWS))
        db.executemany("INSERT INTO t VALUES (?, ?, ?)", rows)
    for number in range(1, 4):
        shutil.copytree(into / str(number - 1), into / str(number))
        edit_rows(into / str(number) / "data.db", chance)


def make_media(_data: Path, into: Path) -> None:
    chance, folder = random.Random(2), fresh(into / "0")
    for number in range(256):
        (folder / f"{number:03}.bin").write_bytes(chance.randbytes(4 << 20))


MAKERS: dict[str, Callable[[Path, Path], None]] = {
    "tree": make_tree,
    "tar": make_tar,
    "db": make_db,
    "media": make_media,
}


def versions(data: Path, workload: str) -> list[Path]:
    """A workload's versions, made on first use."""
    if not (data / workload).exists():
        unfinished = fresh(data / f"{workload}.unfinished")
        MAKERS[workload](data, unfinished)
        unfinished.rename(data / workload)
    return sorted((data / workload).iterdir())


def bring_in(version: Path, source: Path) -> None:
    """Makes `source` equal to a version, in such a way that unchanged files keep their inodes and times."""
    run(["rsync", "-rlpc", "--inplace", "--delete", f"{version}/", source])
