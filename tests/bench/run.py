"""Makes the benchmark data and runs `backup` beside its peers. docs/reference/benchmarks.md gives the method."""

import argparse
import os
import shutil
import sys
from pathlib import Path

import ageing
import peers
import plot
import remote
import scale
import workloads
from harness import report, run
from tools import TOOLS

PROJECT = Path(__file__).resolve().parents[2]
CASES = {
    "peers": list(workloads.MAKERS),
    "cold": list(workloads.MAKERS),
    "ageing": ["db", "tree"],
    "scale": list(scale.CASES),
    "remote": ["s3", "sftp"],
}
INSTALL = """As root on Debian:
  apt-get install restic borgbackup bup rsync time openssl xz-utils libsodium-dev pkg-config
  cargo install --locked bupstash rustic-rs
  .ci/install-servers"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog=INSTALL, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="for the data, which is kept, and the results; it needs 40 GB")
    parser.add_argument("benchmark", nargs="?", default="peers", choices=CASES)
    parser.add_argument("--cases", nargs="+", metavar="CASE", help="only these, such as: tree db")
    parser.add_argument("--tools", nargs="+", default=list(TOOLS), choices=TOOLS, help="for `peers` and `cold`")
    parser.add_argument("--program", type=Path, help="a `backup` to measure, in place of a fresh release build")
    options = parser.parse_args()
    cases = options.cases or CASES[options.benchmark]
    if not set(cases) <= set(CASES[options.benchmark]):
        parser.error(f"the cases are: {' '.join(CASES[options.benchmark])}")
    if options.program is None:
        run(["cargo", "build", "--release", "--locked", "--manifest-path", PROJECT / "Cargo.toml"])
    program = (options.program or PROJECT / "target/release/backup").resolve()
    os.environ["PATH"] = f"{program.parent}:{os.environ['PATH']}"
    is_race = options.benchmark in ("peers", "cold")
    if missing := [name for name in ["time", "rsync", *(options.tools if is_race else [])] if not shutil.which(name)]:
        sys.exit(f"not installed: {' '.join(missing)}. {INSTALL}")

    folder = options.folder.resolve()
    data, work, results = folder / "data", folder / "work", folder / "results"
    shutil.rmtree(work, ignore_errors=True)
    rows = []
    for case in cases:
        print(f"{options.benchmark}: {case}", file=sys.stderr)
        if is_race:
            rows += peers.median_race(data, work, case, options.tools, cold=options.benchmark == "cold")
        elif options.benchmark == "ageing":
            rows += ageing.age(data, work, case)
        elif options.benchmark == "scale":
            rows += scale.grow(data, work, case)
        else:
            rows += remote.far_away(data, work, case)
    report(results, options.benchmark, rows)
    if is_race:
        report(results, f"{options.benchmark}-margins", peers.margins(rows))
        (results / f"{options.benchmark}.svg").write_text(plot.draw(rows))


if __name__ == "__main__":
    main()
