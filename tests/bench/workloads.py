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
from rows import RowMaker

PACKAGE = "linux-source-6.1"
RELEASES = ["6.1.170-3", "6.1.176-1", "6.1.187-1", "6.1.195-1"]
ROWS = 1_000_000
PROGRAMS = ["libreoffice-core", "openjdk-17-jre-headless", "postgresql-15"]
DJANGO_RELEASES = ["5.1.1", "5.1.2", "5.1.3", "5.1.4"]


def known_releases(package: str) -> list[str]:
    """The releases of a package that Debian still has, oldest first. There are at least two."""
    listing = subprocess.check_output(["apt-cache", "madison", package], text=True)
    newest_first = dict.fromkeys(line.split("|")[1].strip() for line in listing.splitlines())
    if len(newest_first) < 2:
        sys.exit(f"apt knows fewer than two releases of {package}. It needs Debian 12's sources and `apt-get update`.")
    return list(reversed(newest_first))


def unpack_package(package: str, release: str, into: Path) -> None:
    with tempfile.TemporaryDirectory(dir=into.parent) as scratch:
        subprocess.run(["apt-get", "download", f"{package}={release}"], cwd=scratch, check=True)
        run(["dpkg-deb", "--extract", next(Path(scratch).glob("*.deb")), into])


def releases() -> list[str]:
    """The wanted releases of the package, or the nearest that Debian still has, which may be fewer."""
    left = known_releases(PACKAGE)

    def patch(release: str) -> int:
        return int(release.split("-")[0].split(".")[2])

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
            unpack_package(PACKAGE, release, Path(scratch))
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


def make_programs(_data: Path, into: Path) -> None:
    for package in PROGRAMS:
        last_two = known_releases(package)[-2:]
        print(f"{package}: {', '.join(last_two)}", file=sys.stderr)
        for number, release in enumerate(last_two):
            unpack_package(package, release, into / str(number))


def make_dumps(_data: Path, into: Path) -> None:
    chance = random.Random(4)
    maker = RowMaker(chance)
    rows = [maker.order(number) for number in range(ROWS)]
    for night in range(4):
        if night > 0:
            for number in chance.sample(range(len(rows)), ROWS // 500):
                rows[number] = maker.order(number)
            rows += [maker.order(len(rows) + added) for added in range(ROWS // 200)]
        with (fresh(into / str(night)) / f"orders-2025-03-{night + 1:02}.sql.gz").open("wb") as dump:
            subprocess.run(["gzip"], input="".join(rows).encode(), stdout=dump, check=True)


def make_archives(_data: Path, into: Path) -> None:
    for number, release in enumerate(DJANGO_RELEASES):
        download = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "--dest", str(into / str(number))]
        for form in ("--only-binary", "--no-binary"):
            run([*download, form, "django", f"django=={release}"])


MAKERS: dict[str, Callable[[Path, Path], None]] = {
    "tree": make_tree,
    "tar": make_tar,
    "db": make_db,
    "media": make_media,
    "programs": make_programs,
    "dumps": make_dumps,
    "archives": make_archives,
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
