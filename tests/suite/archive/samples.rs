//! Sources with everything that is hard to carry, and a way to damage their snapshots.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt, lchown, symlink};
use std::path::Path;
use std::process::Command;

use rustix::fs::{
    AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags, makedev, mknodat,
};

use super::run;
use crate::support::skip::{programs_or_skip, root_or_skip};
use crate::support::{World, noise};

pub const SPARSE_SIZE: u64 = 24 << 20;

pub fn set_time(path: &Path, tv_sec: i64, tv_nsec: i64) {
    let time = Timespec { tv_sec, tv_nsec };
    let times = Timestamps {
        last_access: time,
        last_modification: time,
    };
    rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
}

/// Writes a file that is holes but for some noise at each offset.
pub fn write_sparse(path: &Path, size: u64, offsets: impl IntoIterator<Item = u64>) {
    let file = fs::File::create(path).unwrap();
    file.set_len(size).unwrap();
    offsets
        .into_iter()
        .for_each(|offset| file.write_all_at(&noise(offset, 5000), offset).unwrap());
}

/// What every tar format can hold.
pub fn write_plain(world: &World) {
    let at = |name: &str| world.source.join(name);
    world.write("empty", "");
    world.write("block", noise(1, 512));
    world.write("folder/large", noise(2, 300_000));
    world.write("folder.txt", "sorts between a folder and what it holds");
    world.write(
        format!("{}/{}", "p".repeat(90), "n".repeat(90)),
        "needs the ustar prefix",
    );
    world.write(OsStr::from_bytes(b"-odd \xff\n\x1b[0m\\"), "an odd name");
    fs::create_dir(at("hollow")).unwrap();
    fs::hard_link(at("folder/large"), at("second name")).unwrap();
    symlink("/nowhere", at("dangling")).unwrap();
    mknodat(CWD, at("pipe"), FileType::Fifo, Mode::from(0o640), 0).unwrap();
    if root_or_skip("devices and owners") {
        mknodat(
            CWD,
            at("character"),
            FileType::CharacterDevice,
            Mode::from(0o600),
            makedev(240, 70_000),
        )
        .unwrap();
        mknodat(
            CWD,
            at("disk"),
            FileType::BlockDevice,
            Mode::from(0o600),
            makedev(241, 3),
        )
        .unwrap();
        lchown(at("block"), Some(54_321), Some(12_345)).unwrap();
    }
    fs::set_permissions(at("block"), fs::Permissions::from_mode(0o6751)).unwrap();
}

/// What GNU tar's own format can hold too.
pub fn write_long(world: &World) {
    let at = |name: &[u8]| world.source.join(OsStr::from_bytes(name));
    let long = [
        &b"long \xfe"[..],
        &[b'x'; 200],
        b"/",
        "é".repeat(120).as_bytes(),
    ]
    .concat();
    world.write(at(&long), "a long name");
    fs::hard_link(at(&long), at(b"short name")).unwrap();
    symlink(OsStr::from_bytes(&long), at(b"long link")).unwrap();
    fs::hard_link(at(b"dangling"), at(b"dangling too")).unwrap();
    write_sparse(
        &at(b"sparse \xfd"),
        SPARSE_SIZE,
        (1..40).map(|step| step * 500_000),
    );
    write_sparse(&at(b"ends in data"), 1_005_000, [0, 1_000_000]);
    write_sparse(&at(b"only a hole"), 1 << 20, []);
    set_time(&at(b"empty"), -1_000_000_000, 0);
    set_time(&at(b"folder.txt"), 10_000_000_000, 0);
    if root_or_skip("large owner numbers") {
        lchown(at(b"dangling"), Some(4_000_000_000), Some(3_000_000)).unwrap();
    }
}

/// All of that, and what only pax can hold.
pub fn write_everything(world: &World) {
    write_plain(world);
    write_long(world);
    let at = |name: &str| world.source.join(name);
    for (name, value) in [
        ("user.empty", &b""[..]),
        ("user.long", &[7; 1000]),
        ("user.a=b%3D", b"\0\n12 x=y\n\xff"),
    ] {
        for path in ["block", "folder", "folder/large"] {
            rustix::fs::setxattr(at(path), name, value, XattrFlags::empty()).unwrap();
        }
    }
    if programs_or_skip(&["setfacl"]) {
        run(Command::new("setfacl")
            .args(["-m", "u:4321:rw,g:0:r,g:99999:x"])
            .arg(at("folder.txt")));
        run(Command::new("setfacl")
            .args(["-m", "u:0:rx,d:u:4321:rwx"])
            .arg(at("hollow")));
    }
    if root_or_skip("capabilities") && programs_or_skip(&["setcap"]) {
        run(Command::new("setcap")
            .arg("cap_net_raw+ep")
            .arg(at("folder/large")));
    }
    set_time(&at("block"), -1, 750_000_000);
    set_time(&at("dangling"), -86_400, 1);
    set_time(&at("folder"), 10_000_000_000, 999_999_999);
}

/// Flips a bit in the middle of a file of the repository.
pub fn damage(world: &World, name: &str) {
    let size = world
        .storage
        .list("packs")
        .unwrap()
        .iter()
        .find(|file| file.name == name)
        .unwrap()
        .size;
    let mut bytes = world.storage.read(name, 0, size as usize).unwrap();
    bytes[size as usize / 2] ^= 1;
    world.storage.remove(name).unwrap();
    world.storage.write(name, &bytes).unwrap();
}

/// The names of the packs, the largest first.
pub fn packs(world: &World) -> Vec<String> {
    let mut packs = world.storage.list("packs").unwrap();
    packs.sort_by_key(|file| std::cmp::Reverse(file.size));
    packs.into_iter().map(|file| file.name).collect()
}
