"""Restores the committed repositories with the second reader, and compares them with their manifests."""

import hashlib
import os
import stat
import tempfile
import unittest
from pathlib import Path

from reader import Cursor, Repository

FIXTURES = Path(__file__).resolve().parents[1] / "fixtures"
EVERYTHING = {"delta", "list", "hole", "several pages"}


def describe(path, top):
    status, content = path.lstat(), b""
    if stat.S_ISREG(status.st_mode):
        content = path.read_bytes()
    elif stat.S_ISLNK(status.st_mode):
        content = os.fsencode(path.readlink())
    name = os.fsencode(path.relative_to(top))
    return f"{status.st_mode:o} {status.st_mtime_ns} {hashlib.sha256(content).hexdigest()[:16]} {name.hex()}"


class Format(unittest.TestCase):
    def compare(self, folder, manifest, features, password=None):
        repository, lines = Repository(folder, password), []
        for snapshot in sorted(repository.snapshots(), key=lambda snapshot: snapshot["time"]):
            top = Path(self.enterContext(tempfile.TemporaryDirectory()))
            extras = repository.restore(snapshot, top)
            lines += [f"snapshot {snapshot['time']}", *(describe(path, top) for path in sorted(top.rglob("*")))]
        self.assertEqual(lines, manifest.read_text().splitlines())
        self.assertLessEqual(features, set(+repository.seen))
        return {str(path.relative_to(top)): extra for path, extra in extras.items()}

    def compare_fixture(self, name, features, password=None):
        extras = self.compare(FIXTURES / "format-1" / name, FIXTURES / "format-1/manifest", features, password)
        # A manifest shows neither attributes nor hard links.
        self.assertEqual(extras["notes/noise"], extras["notes/recipes/noise"])
        inode, options = extras["notes/noise"]
        self.assertNotEqual(inode, 0)
        self.assertIn((1, b"\x09user.note\x02\x00\xff"), options)
        link = Cursor(dict(options)[2])
        _device, names = link.number(), link.number()
        self.assertEqual((names, link.more()), (2, False))

    def test_sample(self):
        self.compare(FIXTURES.parents[1] / "sample-repo", FIXTURES / "sample-repo.manifest", {"delta"})

    def test_plain(self):
        self.compare_fixture("plain", EVERYTHING)

    def test_encrypted(self):
        self.compare_fixture("encrypted", EVERYTHING, b"fixture")

    def test_parity(self):
        self.compare_fixture("parity", EVERYTHING | {"parity"})
