"""Makes the benchmark data and runs `backup` beside its peers. docs/reference/benchmarks.md gives the method."""

import argparse
import os
import shlex
import shutil
import sys
from pathlib import Path

import nights
import peers
import plot
import remote
import scale
import space
import workloads
from harness import fresh, report, run
from tools import TOOLS

PROJECT = Path(__file__).resolve().parents[2]
CASES = {
    "peers": list(workloads.MAKERS),
    "cold": list(workloads.MAKERS),
    "space": list(workloads.MAKERS),
    "nights": list(nights.CASES),
    "scale": list(scale.CASES),
    "remote": ["s3", "sftp"],
}
INSTALL = """As root on Debian:
  apt-get install restic borgbackup bup rsync time openssl xz-utils libsodium-dev pkg-config
  cargo install --locked bupstash rustic-rs
  .ci/install-servers"""


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, epilog=INSTALL, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("folder", type=Path, help="for the data, which is kept, and the results; it needs 40 GB")
    add("benchmark", nargs="?", default="peers", choices=CASES)
    add("--cases", nargs="+", metavar="CASE", help="only these, such as: tree db")
    add("--tools", nargs="+", choices=TOOLS, help="for `peers`, `cold` and `space`; by default, all that are on PATH")
    add("--program", type=Path, help="a `backup` to measure, in place of a fresh release build")
    add("--init", type=shlex.split, default=[], metavar="FLAGS", help="for `backup init`, as in --init='--parity 5'")
    add("--data", type=Path, metavar="FOLDER", help="keep the data here, in place of `data` in the folder")
    options = parser.parse_args()
    options.cases = options.cases or CASES[options.benchmark]
    if not set(options.cases) <= set(CASES[options.benchmark]):
        parser.error(f"the cases are: {' '.join(CASES[options.benchmark])}")
    if options.init and options.benchmark in ("scale", "remote"):
        parser.error(f"`{options.benchmark}` takes no --init")
    return options


def put_on_path(program: Path | None, folder: Path) -> None:
    """Makes `backup` mean this program, whatever its name, or else a fresh release build."""
    if program is None:
        run(["cargo", "build", "--release", "--locked", "--manifest-path", PROJECT / "Cargo.toml"])
        program = PROJECT / "target/release/backup"
    if not program.is_file():
        sys.exit(f"{program} is not a file")
    (fresh(folder) / "backup").symlink_to(program.resolve())
    os.environ["PATH"] = f"{folder}:{os.environ['PATH']}"


def main() -> None:
    options = parse_options()
    folder = options.folder.resolve()
    data, work, results = (options.data or folder / "data").resolve(), folder / "work", folder / "results"
    put_on_path(options.program, folder / "bin")
    tools = options.tools or [name for name in TOOLS if shutil.which(name)]
    if missing := [name for name in ["time", "rsync", *tools] if not shutil.which(name)]:
        sys.exit(f"not installed: {' '.join(missing)}. {INSTALL}")

    is_race = options.benchmark in ("peers", "cold")
    shutil.rmtree(work, ignore_errors=True)
    rows = []
    for case in options.cases:
        print(f"{options.benchmark}: {case}", file=sys.stderr)
        if is_race:
            rows += peers.median_race(data, work, case, tools, options.init, cold=options.benchmark == "cold")
        elif options.benchmark == "space":
            rows += space.weigh(data, work, case, tools, options.init)
        elif options.benchmark == "nights":
            rows += nights.age(work, case, options.init)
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
