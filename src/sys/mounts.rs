//! The kernel's table of mounts, which tells where they are without touching them. One whose server
//! is gone may keep any call that does waiting for ever.

use std::os::fd::{AsRawFd, BorrowedFd};

/// File systems whose top folder the kernel describes from memory, without asking a server or a
/// program.
const LOCAL_KINDS: &str = "bcachefs bpf btrfs cgroup cgroup2 configfs debugfs devpts devtmpfs efivarfs erofs exfat \
    ext2 ext3 ext4 f2fs hugetlbfs iso9660 mqueue ntfs3 proc pstore ramfs securityfs squashfs sysfs tmpfs tracefs udf \
    vfat xfs zfs";

/// File systems that the kernel, containers, packages and desktops put up and take down as they
/// run.
const PASSING_KINDS: &str = "bpf cgroup cgroup2 debugfs devpts devtmpfs fuse.gvfsd-fuse fuse.portal \
    fuse.snapfuse fuse.squashfuse mqueue nsfs overlay proc squashfs sysfs tracefs";
/// Where the system keeps the same sort of thing in memory.
const PASSING_PLACES: [&str; 3] = ["/dev/", "/run/", "/var/lib/"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Mount {
    pub id: u64,
    /// The id of the mount that holds its mount point.
    pub parent: u64,
    /// Its real path.
    pub point: Vec<u8>,
    device: Vec<u8>,
    /// The folder of its file system that is mounted.
    root: Vec<u8>,
    kind: Vec<u8>,
    source: Vec<u8>,
}

impl Mount {
    /// Reads a line of `/proc/self/mountinfo`.
    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.split(|&byte| byte == b' ');
        let mut number = || std::str::from_utf8(fields.next()?).ok()?.parse().ok();
        let (id, parent) = (number()?, number()?);
        let [device, root, point] = [fields.next()?, fields.next()?, fields.next()?].map(unescape);
        let mut rest = fields
            .skip_while(|field| *field != b"-")
            .skip(1)
            .map(unescape);
        Some(Self {
            id,
            parent,
            point,
            device,
            root,
            kind: rest.next()?,
            source: rest.next()?,
        })
    }

    /// Whether asking for the status of its mount point cannot hang.
    pub fn is_local(&self) -> bool {
        LOCAL_KINDS
            .split(' ')
            .any(|kind| kind.as_bytes() == self.kind)
    }

    /// Whether it comes and goes by design, and so is no disk that anyone would miss.
    fn is_passing(&self) -> bool {
        let is_in_system_place = PASSING_PLACES
            .iter()
            .any(|place| self.point.starts_with(place.as_bytes()));
        PASSING_KINDS
            .split(' ')
            .any(|kind| kind.as_bytes() == self.kind)
            || (self.kind == b"tmpfs" && is_in_system_place)
    }

    /// Whether it shows the same files at the same place, as when an automounter has mounted it
    /// anew. What lives in memory starts empty each time.
    fn is_like(&self, other: &Self) -> bool {
        let is_lasting = !matches!(&self.kind[..], b"tmpfs" | b"ramfs");
        (&self.point, &self.root, &self.kind, &self.source)
            == (&other.point, &other.root, &other.kind, &other.source)
            && (is_lasting || self.device == other.device)
    }
}

/// The kernel writes spaces, tabs, line feeds and backslashes as a backslash and three octal
/// digits.
fn unescape(field: &[u8]) -> Vec<u8> {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        let code = part
            .get(..3)
            .and_then(|digits| u8::from_str_radix(std::str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(code.unwrap_or(b'\\'));
        bytes.extend(&part[if code.is_some() { 3 } else { 0 }..]);
    }
    bytes
}

/// Every mount at one moment, sorted by path. Some may be hidden by later ones.
#[derive(Default)]
pub(crate) struct Mounts(Vec<Mount>);

impl Mounts {
    /// Without `/proc` it is empty.
    pub fn read() -> Self {
        Self::parse(&std::fs::read("/proc/self/mountinfo").unwrap_or_default())
    }

    fn parse(table: &[u8]) -> Self {
        let mut mounts: Vec<_> = table
            .split(|&byte| byte == b'\n')
            .filter_map(Mount::parse)
            .collect();
        mounts.sort_by(|a, b| a.point.cmp(&b.point));
        Self(mounts)
    }

    pub fn by_id(&self, id: u64) -> Option<&Mount> {
        self.0.iter().find(|mount| mount.id == id)
    }

    /// Whether the mount on top at a real path is one that comes and goes by design.
    pub fn has_passing_at(&self, point: &[u8]) -> bool {
        self.0
            .iter()
            .rfind(|mount| mount.point == point)
            .is_some_and(Mount::is_passing)
    }

    /// The mounts at any depth below a real path, each with the rest of its own path.
    pub fn below<'a>(
        &'a self,
        folder: &[u8],
    ) -> impl Iterator<Item = (&'a [u8], &'a Mount)> + use<'a> {
        let prefix = [folder.strip_suffix(b"/").unwrap_or(folder), b"/"].concat();
        let start = self.0.partition_point(|mount| mount.point <= prefix);
        self.0[start..]
            .iter()
            .map_while(move |mount| Some((mount.point.strip_prefix(&prefix[..])?, mount)))
    }

    /// Whether a mount of an earlier table is in this one.
    pub fn still_has(&self, earlier: &Mount) -> bool {
        self.0.iter().any(|mount| mount.is_like(earlier))
    }

    /// Whether a mount shows another file system than the one around it, as opposed to another
    /// folder of that.
    pub fn is_other_file_system(&self, mount: &Mount) -> bool {
        self.by_id(mount.parent)
            .is_none_or(|parent| parent.device != mount.device)
    }
}

/// The id of the mount that an open file is on. `statx` tells it only since Linux 5.8.
pub(crate) fn mount_id(file: BorrowedFd) -> Option<u64> {
    let facts = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd())).ok()?;
    facts
        .lines()
        .find_map(|line| line.strip_prefix("mnt_id:")?.trim().parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn containers_and_sessions_come_and_go_but_disks_do_not() {
        let cases = [
            ("/var/lib/docker/merged", "overlay", true),
            ("/snap/core/17", "squashfs", true),
            ("/run/user/1000", "tmpfs", true),
            ("/run/media/me/usb", "exfat", false),
            ("/var/lib/postgresql", "xfs", false),
            ("/home/me/scratch", "tmpfs", false),
        ];
        for (point, kind, is_passing) in cases {
            let mounts = Mounts::parse(format!("2 1 0:5 / {point} rw - {kind} none rw").as_bytes());
            assert_eq!(
                mounts.has_passing_at(point.as_bytes()),
                is_passing,
                "{point}"
            );
        }
    }

    #[test]
    fn mounts_are_found_below_a_folder_whatever_their_names() {
        let mounts = Mounts::parse(
            b"1 0 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n\
              2 1 0:5 / /mnt/my\\040disk/a\\134b rw - fuse.sshfs me@there: rw\n\
              3 1 8:1 /srv /mnt-other rw shared:1 master:2 - ext4 /dev/sda1 rw\n",
        );
        let below =
            |path: &[u8]| Vec::from_iter(mounts.below(path).map(|(rest, mount)| (rest, mount.id)));
        assert_eq!(below(b"/mnt"), [(&b"my disk/a\\b"[..], 2)]);
        assert_eq!(below(b"/").len(), 2);
        let [remote, bound] = [2, 3].map(|id| mounts.by_id(id).unwrap());
        assert!(!remote.is_local() && mounts.is_other_file_system(remote));
        assert!(bound.is_local() && !mounts.is_other_file_system(bound));
    }
}
