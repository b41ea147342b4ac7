"""Runs beside restic over S3 and SFTP with 50 ms of latency, on servers of its own on loopback."""

import asyncio
import getpass
import os
import re
import shutil
import socket
import subprocess
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from harness import MB, Command, Cost, Row, assert_same, fresh, run, settle
from tools import Backup, Restic, Tool
from workloads import bring_in, versions

ROUND_TRIP = 0.05
# Where `.ci/install-servers` puts rclone.
SERVERS = "/opt/backup-test-servers/bin"
REQUEST = re.compile(rb"(GET|HEAD|PUT|POST|DELETE) /(\S*) HTTP/1")


class Proxy:
    """Delays both directions of each connection to a local port, and counts requests and bytes."""

    def __init__(self, upstream: int) -> None:
        self.upstream = upstream
        self.counts: Counter[str] = Counter()
        loop = asyncio.new_event_loop()
        self.server = loop.run_until_complete(asyncio.start_server(self.serve, "127.0.0.1", 0, limit=1 << 20))
        self.port: int = self.server.sockets[0].getsockname()[1]
        threading.Thread(target=loop.run_forever, daemon=True).start()

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        from_server, to_server = await asyncio.open_connection("127.0.0.1", self.upstream, limit=1 << 20)
        await asyncio.gather(self.relay(reader, to_server, "up"), self.relay(from_server, writer, "down"))

    async def relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, direction: str) -> None:
        loop = asyncio.get_running_loop()
        with suppress(ConnectionError):
            while data := await reader.read(1 << 20):
                self.counts[direction] += len(data)
                if direction == "up" and (request := REQUEST.match(data)):
                    self.counts["LIST" if b"list-type" in request[2] else request[1].decode()] += 1
                loop.call_later(ROUND_TRIP / 2, writer.write, data)
        await asyncio.sleep(ROUND_TRIP)
        writer.close()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


@contextmanager
def serving(command: Command, port: int) -> Iterator[Proxy]:
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            while server.poll() is None:
                with suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.1)
            yield Proxy(port)
        finally:
            server.terminate()


@contextmanager
def on_s3(work: Path) -> Iterator[tuple[Proxy, list[Tool]]]:
    port, rclone = free_port(), shutil.which("rclone", path=f"{SERVERS}:{os.environ['PATH']}") or "rclone"
    buckets = fresh(work / "buckets/bucket").parent
    flags = ["--addr", f"127.0.0.1:{port}", "--auth-key", "bench-id,bench-secret", "--config", "", "--etag-hash", ""]
    with serving([rclone, "serve", "s3", buckets, *flags], port) as proxy:
        endpoint = f"http://127.0.0.1:{proxy.port}"
        env = {
            "AWS_ACCESS_KEY_ID": "bench-id",
            "AWS_SECRET_ACCESS_KEY": "bench-secret",
            "AWS_DEFAULT_REGION": "us-east-1",
        }
        ours = {**env, "AWS_ENDPOINT_URL": endpoint, "AWS_ALLOW_HTTP": "true"}
        yield (
            proxy,
            [
                Backup(work / "backup", "s3://bucket/backup", ours),
                Restic(work / "restic", f"s3:{endpoint}/bucket/restic", env),
            ],
        )


@contextmanager
def on_sftp(work: Path) -> Iterator[tuple[Proxy, list[Tool]]]:
    port, ssh = free_port(), fresh(work / "ssh")
    for key in ("host", "user"):
        run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", ssh / key])
    (ssh / "sshd_config").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {ssh}/host\nAuthorizedKeysFile {ssh}/user.pub\n"
        "StrictModes no\nPidFile none\nPasswordAuthentication no\nSubsystem sftp internal-sftp\n"
    )
    with suppress(PermissionError):
        Path("/run/sshd").mkdir(exist_ok=True)
    with serving(["/usr/sbin/sshd", "-D", "-f", ssh / "sshd_config"], port) as proxy:
        (ssh / "known_hosts").write_text(f"server {(ssh / 'host.pub').read_text()}")
        (ssh / "config").write_text(
            f"HostName 127.0.0.1\nPort {proxy.port}\nUser {getpass.getuser()}\nIdentityFile {ssh}/user\n"
            f"HostKeyAlias server\nUserKnownHostsFile {ssh}/known_hosts\nBatchMode yes\n"
        )
        (ssh / "ssh").write_text(f'#!/bin/sh\nexec {shutil.which("ssh")} -F "$(dirname "$0")/config" "$@"\n')
        (ssh / "ssh").chmod(0o755)
        env = {"PATH": f"{ssh}:{os.environ['PATH']}"}
        yield (
            proxy,
            [
                Backup(work / "backup", f"sftp://server{work}/ours", env),
                Restic(work / "restic", f"sftp:server:{work}/theirs", env),
            ],
        )


def far_away(data: Path, work: Path, storage: str) -> list[Row]:
    source, rows = fresh(work / "source"), list[Row]()
    with (on_s3 if storage == "s3" else on_sftp)(work) as (proxy, tools):

        def note(tool: Tool, step: str, cost: Cost) -> None:
            row: Row = {"Storage": storage, "Step": step, "Tool": tool.name}
            row |= {"Seconds": cost.seconds, "Peak MB": cost.peak_mb}
            row |= {"Up, MB": proxy.counts["up"] / MB, "Down, MB": proxy.counts["down"] / MB}
            if storage == "s3":
                row |= {kind: str(proxy.counts[kind]) for kind in ("LIST", "GET", "HEAD", "PUT", "POST", "DELETE")}
            rows.append(row)
            proxy.counts.clear()
            os.sync()

        for tool in tools:
            tool.init()
        proxy.counts.clear()
        for step, version in zip(("first snapshot", "next version"), versions(data, "tree"), strict=False):
            bring_in(version, source)
            settle()
            for tool in tools:
                note(tool, step, tool.snapshot(source))
        for tool in tools:
            # As on a new machine.
            shutil.rmtree(tool.home / "cache")
            cost, restored = tool.restore(source, fresh(tool.home / "target"))
            note(tool, "restore", cost)
            assert_same(source, restored)
        for command in ("list", "check", "check --read-data", "prune --keep-last 1 --settle 0"):
            note(tools[0], command, tools[0].call(*command.split()))
    shutil.rmtree(work)
    return rows
