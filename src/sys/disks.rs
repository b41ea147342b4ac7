//! What a file system is, how much room it has, and the numbers of devices.

use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;

use rustix::fs::StatVfs;

/// What `statfs` calls the file systems that only this kernel writes to.
const LOCAL_TYPES: [u32; 17] = [
    0x0000_ef53, // ext2, ext3 and ext4
    0x5846_5342, // XFS
    0x9123_683e, // Btrfs
    0x2fc1_2fc1, // ZFS
    0xca45_1a4e, // bcachefs
    0xf2f5_2010, // F2FS
    0x3153_464a, // JFS
    0x5265_4973, // ReiserFS
    0x0000_3434, // NILFS
    0x0000_4d44, // FAT
    0x2011_bab0, // exFAT
    0x5346_544e, // NTFS
    0x7366_746e, // NTFS, by the driver ntfs3
    0x0000_482b, // HFS+
    0x0102_1994, // tmpfs
    0x8584_58f6, // ramfs
    0x794c_7630, // overlayfs
];
const FUSE: u32 = 0x6573_5546;
/// The file systems through which the kernel shows its own state, whose files state any size.
const KERNEL_FILE_SYSTEMS: [u32; 10] = [
    0x9fa0,      // proc
    0x6265_6572, // sysfs
    0x6265_6570, // configfs
    0x6462_6720, // debugfs
    0x7472_6163, // tracefs
    0x7363_6673, // securityfs
    0xf97c_ff8c, // selinuxfs
    0xde5e_81e4, // efivarfs
    0x1980_0202, // mqueue
    0x6367_7270, // cgroup2
];

/// The type of a file system.
#[derive(Clone, Copy)]
pub(crate) struct FileSystem(u32);

impl FileSystem {
    pub fn of(file: BorrowedFd) -> io::Result<Self> {
        Ok(Self(rustix::fs::fstatfs(file)?.f_type as u32))
    }

    /// Whether only this kernel writes to it. `device` is from the [`Stat`](super::stat::Stat) of
    /// a file on it.
    pub fn is_local(self, device: u64) -> bool {
        // A file system with no block device under it gets a device of major number 0.
        let has_block_device = rustix::fs::major(device) != 0;
        LOCAL_TYPES.contains(&self.0) || (self.0 == FUSE && has_block_device)
    }

    pub fn shows_kernel_state(self) -> bool {
        KERNEL_FILE_SYSTEMS.contains(&self.0)
    }
}

/// What a file system can hold. One that does not say gives zeros.
pub(crate) struct Room {
    /// Bytes that any user may fill.
    pub free: u64,
    pub total: u64,
    pub longest_name: usize,
}

impl Room {
    pub fn of(file: BorrowedFd) -> io::Result<Self> {
        Ok(Self::new(rustix::fs::fstatvfs(file)?))
    }

    pub fn of_path(path: &Path) -> io::Result<Self> {
        Ok(Self::new(rustix::fs::statvfs(path)?))
    }

    fn new(facts: StatVfs) -> Self {
        Self {
            free: facts.f_bavail.saturating_mul(facts.f_frsize),
            total: facts.f_blocks.saturating_mul(facts.f_frsize),
            longest_name: facts.f_namemax as usize,
        }
    }
}

/// A device's major and minor number as one.
#[cfg(any(test, feature = "mount"))]
pub(crate) fn device_number(major: u32, minor: u32) -> u64 {
    rustix::fs::makedev(major, minor)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_known_disks_and_fuse_on_a_block_device_are_local() {
        let is_local = |file_system, device| FileSystem(file_system).is_local(device);
        let (disk, no_disk) = (device_number(8, 1), device_number(0, 52));
        let (ext4, btrfs, nfs, smb, gfs2) = (0xef53, 0x9123_683e, 0x6969, 0xfe53_4d42, 0x0116_1970);
        assert!(is_local(ext4, disk) && is_local(btrfs, no_disk) && is_local(FUSE, disk));
        assert!(!is_local(FUSE, no_disk) && !is_local(nfs, no_disk) && !is_local(smb, no_disk));
        assert!(!is_local(gfs2, disk), "a cluster shares its block device");
    }
}
