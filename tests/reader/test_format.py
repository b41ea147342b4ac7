"""Restores the committed repositories with the second reader, and compares them with their manifests."""

import os
import runpy
import sys
import tempfile
import unittest
from pathlib import Path
from urllib.parse import unquote_to_bytes

try:
    from reader import Repository
except ModuleNotFoundError as error:
    if error.name == "reader":
        raise
    MISSING_MODULE = error.name
else:
    MISSING_MODULE = None

FIXTURES = Path(__file__).resolve().parents[1] / "fixtures"
MAKE = runpy.run_path(FIXTURES / "make.py")

# Tags, pins, missing paths and odd bytes in names and paths are in the manifest.
IN_EVERY_FIXTURE = {
    *(f"{form} {record}" for form in ("raw", "compressed") for record in ("block", "trailer")),
    *(f"delta, bases: {count}" for count in (1, 2, 3, 4)),
    *(f"delta of {what}" for what in ("content", "a page", "a list")),
    *(f"F stream of depth {depth}" for depth in (0, 1, 2)),
    *(f"L stream of depth {depth}" for depth in (0, 1)),
    *(f"kind {kind}" for kind in "fdlpcb"),
    *(f"option {tag}" for tag in (1, 2, 3, 4)),
    *("owner with a name", "owner without a name", "hole", "several pages", "several revisions"),
    *("features", "retired pack", "chunk in several packs"),
}


class Format(unittest.TestCase):
    def skip(self, need, remedy):
        """Skips the test and says so, as tests/suite/support/skip.rs does. Under .ci/run that is a failure."""
        notice = f"skipped in {self.id()}: it needs {need}; {remedy}"
        if "BACKUP_TEST_NO_SKIPS" in os.environ:
            self.fail(f"BACKUP_TEST_NO_SKIPS is set, so nothing may be {notice}")
        print(notice, file=sys.stderr)
        self.skipTest(notice)

    def setUp(self):
        if MISSING_MODULE:
            self.skip(f"the module {MISSING_MODULE}", "run `pip install blake3 zstandard cryptography argon2-cffi`")

    def compare(self, folder, manifest, constructs, password=None):
        repository, sections = Repository(folder, password), []
        for snapshot in sorted(repository.snapshots(), key=lambda snapshot: snapshot["time"]):
            top = Path(self.enterContext(tempfile.TemporaryDirectory()))
            repository.restore(snapshot, top)
            root, paths = unquote_to_bytes(snapshot["root"]), map(unquote_to_bytes, snapshot["paths"])
            missing = [unquote_to_bytes(missing["path"]) for missing in snapshot["missing"]]
            labels = {field: snapshot[field] for field in ("time", "host", "tags", "pinned")}
            sections += [MAKE["heading"](root=root, paths=paths, missing=missing, **labels), *MAKE["describe"](top)]
        self.assertEqual(sections, manifest.read_text().splitlines())
        self.assertEqual(constructs - set(+repository.seen), set())

    def compare_fixture(self, name, constructs, password=None):
        if os.geteuid() != 0:
            self.skip("root for making the fixtures' devices", "run the tests as root")
        folder = FIXTURES / "format-1"
        self.compare(folder / name, folder / "manifest", IN_EVERY_FIXTURE | constructs, password)

    def test_sample(self):
        self.compare(FIXTURES.parents[1] / "sample-repo", FIXTURES / "sample-repo.manifest", {"delta of content"})

    def test_plain(self):
        self.compare_fixture("plain", set())

    def test_encrypted(self):
        for password in MAKE["PASSWORDS"]:
            self.compare_fixture("encrypted", {"several keys"}, password.encode())

    def test_parity(self):
        self.compare_fixture("parity", {"parity", "more recovery shards than shards"})

    def test_extended(self):
        folder = FIXTURES / "format-1-extended"
        self.compare(folder / "plain", folder / "manifest", {"chain", "corrections", "recipe"})
