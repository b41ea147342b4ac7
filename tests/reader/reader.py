"""A second reader of the repository format, written from docs/internals/format.md alone.

It proves the page. It is no recovery tool: it stops at the first flaw, and does not enforce the limits.
`seen` counts the constructs that it has met.
"""

import json
import os
import stat
from collections import Counter, defaultdict, namedtuple
from contextlib import suppress
from operator import itemgetter

import delta
import recipe
import zstandard
from argon2.low_level import Type, hash_secret_raw
from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

BLOCK, TRAILER, SNAPSHOT, KEY = 1, 2, 3, 4
XATTR, HARD_LINK, FOLLOWED = 1, 2, 4
ORIGIN, RECIPE, LINK, FEATURES = 16, 32, 64, 128
EXTENSIONS = {"delta-chains", "approximate-copies", "deflate-recipes"}

# A chain is a depth and a count of chunks behind. Each source is an id, and the longest chain that its copy may have.
Copy = namedtuple("Copy", "item length chain sources")
WHOLE, LONGEST, OF_A_RECIPE = (0, 0), (16, 128), (255, 255)


def require(condition, what):
    if not condition:
        raise ValueError(f"wrong {what}")


class Cursor:
    def __init__(self, data):
        self.data, self.at = data, 0

    def more(self):
        return self.at < len(self.data)

    def take(self, count):
        self.at += count
        require(self.at <= len(self.data), "length")
        return self.data[self.at - count : self.at]

    def u8(self):
        return self.take(1)[0]

    def u32(self):
        return int.from_bytes(self.take(4), "little")

    def number(self):
        byte = self.u8()
        return byte if byte < 128 else byte - 128 + (self.number() << 7)

    def signed(self):
        half, negative = divmod(self.number(), 2)
        return -half - 1 if negative else half

    def bytes(self):
        return self.take(self.number())

    def stream(self):
        """The depth, and each span's length and id. A hole has no id."""
        depth, spans = self.u8(), []
        for _ in range(self.number()):
            length, hole = divmod(self.number(), 2)
            spans.append((length, None if hole else self.take(32)))
        return depth, spans


def derive(master, role):
    return blake3(master, derive_key_context=f"deltabackup 1 {role}").digest()


def unseal(master, purpose, record):
    length = Cursor(record).u32()
    if master is None:
        content = record[4:-16]
        require(blake3(content, key=bytes([purpose]) * 32).digest(16) == record[-16:], "tag")
    else:
        secret = blake3(bytes([purpose]) + record[4:36], key=derive(master, "seals")).digest(36)
        length ^= Cursor(secret[32:]).u32()
        content = AESGCM(secret[:32]).decrypt(bytes(12), record[36:], None)
    require(length == len(record), "record length")
    return content


def split_tail(data):
    """Splits off the last part, whose length follows it as a u32."""
    start = len(data) - 4 - Cursor(data[-4:]).u32()
    require(start >= 0, "tail length")
    return data[:start], data[start:-4]


def check_parity(pack, percent, parity):
    size = -(-max(512, -(-len(pack) // 1024)) // 64) * 64
    shards = [pack[at : at + size].ljust(size, b"\0") for at in range(0, len(pack), size)]
    count = max(2, -(-len(shards) * percent // 100))
    head = len(pack).to_bytes(4, "little") + bytes([percent])
    head += blake3(head).digest(8)
    cursor = Cursor(parity)
    cursor.take(len(head) + 8 * (len(shards) + count))
    recovery = [cursor.take(size) for _ in range(count)]
    sums = b"".join(blake3(shard).digest(8) for shard in shards + recovery)
    require(parity == head + sums + b"".join(recovery) + sums + head, "parity")
    return "more recovery shards than shards" if count > len(shards) else "parity"


class Repository:
    def __init__(self, folder, password=None):
        self.folder, self.seen, self.copies = folder, Counter(), defaultdict(list)
        settings, tag, checksum = self.with_spare("config").splitlines(keepends=True)
        require(checksum.decode() == blake3(settings + tag).hexdigest() + "\n", "config checksum")
        config = json.loads(settings)
        require(config["format"] == 1 and set(config["requires"]) <= EXTENSIONS, "format")
        self.master = self.unlock(password) if config["encrypted"] else None
        key = derive(self.master, "config") if self.master else bytes(32)
        require(tag.decode() == blake3(settings, key=key).hexdigest() + "\n", "config tag")
        for path in sorted(folder.glob("packs/*/*")):
            pack = path.read_bytes()
            name = blake3(pack).hexdigest()
            require(path.parts[-2:] == (name[:2], name), "pack name")
            self.seen["retired pack"] += (folder / "retired" / name).exists()
            if config["parity"]:
                parity = (folder / "parity" / name[:2] / name).read_bytes()
                self.seen[check_parity(pack, config["parity"], parity)] += 1
            for chunk_id, copy in self.items(pack):
                self.seen["chunk in several packs"] += chunk_id in self.copies
                if copy.chain == WHOLE:
                    self.checked(chunk_id, copy.item)
                self.copies[chunk_id].append(copy)

    def with_spare(self, name):
        data = (self.folder / name).read_bytes()
        require(data == (self.folder / "spare" / name).read_bytes(), "spare")
        return data

    def digested(self, kind):
        for path in sorted((self.folder / kind).iterdir()):
            data = self.with_spare(f"{kind}/{path.name}")
            prefix, _, digest = path.name.rpartition("-")
            require(digest == blake3(data).hexdigest(16), "digest")
            yield prefix, data

    def unlock(self, password):
        keys = [key for _, data in self.digested("keys") if (key := json.loads(data))["role"] == "master"]
        self.seen["several keys"] += len(keys) > 1
        for key in keys:
            costs = key["passes"], key["memory_kib"], key["lanes"]
            wrapping = hash_secret_raw(password, bytes.fromhex(key["salt"]), *costs, 32, Type.ID, 0x13)
            with suppress(InvalidTag):
                return unseal(wrapping, KEY, bytes.fromhex(key["wrapped"]))
        raise ValueError("wrong password")

    def decompress(self, purpose, record):
        content = unseal(self.master, purpose, record)
        self.seen[f"{['raw', 'compressed'][content[0]]} {'block' if purpose == BLOCK else 'trailer'}"] += 1
        return zstandard.decompress(content[1:]) if content[0] else content[1:]

    def checked(self, chunk_id, content):
        hasher = blake3(content, key=derive(self.master, "ids")) if self.master else blake3(content)
        require(hasher.digest() == chunk_id, "chunk id")
        return content

    def items(self, pack):
        blocks, sealed = split_tail(pack)
        blocks, trailer = Cursor(blocks), Cursor(self.decompress(TRAILER, sealed))
        trailer.take(16)
        require(trailer.u8() in (0, 1), "kind of pack")
        for _ in range(trailer.number()):
            block = self.decompress(BLOCK, blocks.take(trailer.number()))
            items, table = map(Cursor, split_tail(block))
            for _ in range(trailer.number()):
                chunk_id, item = trailer.take(32), items.take(trailer.number())
                copy = self.form(trailer, item)
                require(table.number() == 2 * len(item) + (copy.chain != WHOLE), "salvage table")
                yield chunk_id, copy
            require(not items.more() and not table.more(), "end of block")
        require(not blocks.more() and not trailer.more(), "end of pack")

    def form(self, trailer, item):
        form = trailer.u8()
        count = form % 8
        if form in (0, FEATURES):
            copy = Copy(item, len(item), WHOLE, [])
        elif form in (RECIPE, RECIPE + ORIGIN):
            length, parts = trailer.number(), [(trailer.take(32), LONGEST) for _ in range(trailer.number())]
            if form & ORIGIN:
                trailer.number(), trailer.number(), trailer.take(8)
            copy = Copy(item, length, OF_A_RECIPE, parts)
        else:
            require(1 <= count <= 4 and form - count in (0, LINK, LINK + FEATURES), "form")
            length, bases = trailer.number(), [trailer.take(32) for _ in range(count)]
            depth, _level, *behind = trailer.take(2 + count) if form & LINK else [1, 0] + [0] * count
            sources = [(base, (depth - 1, most)) for base, most in zip(bases, behind, strict=True)]
            copy = Copy(item, length, (depth, count + sum(behind)), sources)
        if form & FEATURES:
            trailer.take(12)
            self.seen["features"] += 1
        return copy

    def chunk(self, chunk_id, what, limit=OF_A_RECIPE):
        """Raises KeyError if no copy within the limit has all its sources."""
        for copy in sorted(self.copies[chunk_id], key=lambda copy: copy.chain):
            if all(own <= most for own, most in zip(copy.chain, limit, strict=True)):
                with suppress(KeyError):
                    return self.checked(chunk_id, self.content(copy, what))
        raise KeyError(chunk_id.hex())

    def content(self, copy, what):
        if copy.chain == WHOLE:
            return copy.item
        ids = [source for source, _ in copy.sources]
        joined = b"".join(self.chunk(source, what, limit) for source, limit in copy.sources)
        item = Cursor(copy.item)
        if copy.chain == OF_A_RECIPE:
            self.seen["recipe"] += 1
            require(item.u8() == 128, "mark of a recipe")
            require([item.take(8) for _ in range(item.number())] == [part[:8] for part in ids], "parts")
            require(item.number() == copy.length, "length of a recipe")
            return recipe.rebuild(copy.item[item.at :], joined, copy.length)
        self.seen.update([f"delta of {what}", f"delta, bases: {len(ids)}"])
        self.seen["chain"] += copy.chain[0] > 1
        self.seen["corrections"] += delta.has_corrections(copy.item)
        return delta.apply(item, ids, joined, copy.length)

    def snapshots(self):
        revisions = defaultdict(list)
        for snapshot_id, data in self.digested("snapshots"):
            record = json.loads(unseal(self.master, SNAPSHOT, data))
            require(record["id"] == snapshot_id, "snapshot id")
            self.seen["several revisions"] += snapshot_id in revisions
            revisions[snapshot_id].append(record)
        rank = itemgetter("revision", "pinned")
        return [sorted(records, key=rank)[-1] for records in revisions.values()]

    def pieces(self, stream, marker):
        depth, spans = stream
        self.seen[f"{marker.decode()} stream of depth {depth}"] += 1
        for length, chunk_id in spans:
            if chunk_id is None:
                require(marker == b"F", "place for a hole")
                self.seen["hole"] += 1
                yield bytes(length)
                continue
            chunk = self.chunk(chunk_id, "a list" if depth else "content" if marker == b"F" else "a page")
            if depth == 0:
                require(len(chunk) == length, "length of span")
                yield chunk
            else:
                cursor = Cursor(chunk)
                require(cursor.take(1) == marker, "list marker")
                inner = cursor.stream()
                require(inner[0] == depth - 1 and not cursor.more(), "list")
                require(sum(length for length, _ in inner[1]) == length, "length of list")
                yield from self.pieces(inner, marker)

    def entries(self, stream):
        pages, previous = list(self.pieces(stream, b"L")), b""
        self.seen["several pages"] += len(pages) > 1
        for page in map(Cursor, pages):
            require(page.take(1) == b"P" and page.more(), "page")
            while page.more():
                entry = Cursor(page.bytes())
                name = entry.bytes()
                require(name > previous and name not in (b".", b"..") and not set(name) & set(b"/\0"), "name")
                previous = name
                yield os.fsdecode(name), entry

    def restore(self, snapshot, target):
        totals = self.restore_folder(Cursor(bytes.fromhex(snapshot["tree"])).stream(), target, {})
        require(totals == [snapshot["totals"][field] for field in ("files", "folders", "bytes")], "totals")

    def restore_folder(self, stream, folder, first_names):
        totals = [0, 0, 0]
        for name, entry in self.entries(stream):
            path, kind, mode = folder / name, entry.take(1), entry.number()
            uid, gid, user, _group = entry.number(), entry.number(), entry.bytes(), entry.bytes()
            time = entry.signed() * 10**9 + entry.u32()
            self.seen.update([f"kind {kind.decode()}", "owner with a name" if user else "owner without a name"])
            totals[kind == b"d"] += 1
            if kind == b"f":
                _change_time = entry.signed(), entry.u32()
                totals[2] += path.write_bytes(b"".join(self.pieces(entry.stream(), b"F")))
            elif kind == b"d":
                below = [entry.number() for _ in totals]
                path.mkdir()
                require(self.restore_folder(entry.stream(), path, first_names) == below, "counts of folder")
                totals = [total + count for total, count in zip(totals, below, strict=True)]
            elif kind == b"l":
                path.symlink_to(os.fsdecode(entry.bytes()))
            elif kind == b"p":
                os.mkfifo(path)
            else:
                device_type = {b"c": stat.S_IFCHR, b"b": stat.S_IFBLK}[kind]
                os.mknod(path, device_type, os.makedev(entry.number(), entry.number()))
            if os.geteuid() == 0:
                os.lchown(path, uid, gid)
            self.apply_options(entry, path, first_names)
            if kind != b"l":
                path.chmod(mode)
            os.utime(path, ns=(time, time), follow_symlinks=False)
        return totals

    def apply_options(self, entry, path, first_names):
        inode = entry.number()
        while entry.more():
            tag, option = entry.number(), Cursor(entry.bytes())
            self.seen[f"option {tag}"] += 1
            if tag == XATTR:
                os.setxattr(path, option.bytes(), option.bytes(), follow_symlinks=False)
            elif tag == HARD_LINK:
                first = first_names.setdefault((option.number(), inode), path)
                require(option.number() > 1, "count of names")
                if first != path:
                    path.unlink()
                    os.link(first, path, follow_symlinks=False)
            elif tag == FOLLOWED:
                require(option.bytes().startswith(b"/"), "real path")
