//! What the file system under a repository can be trusted with.

use rustix::fs::FileType;

use super::top::{Top, kind};
use crate::storage::kernel_id;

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

/// Whether the repository and each folder at its top, which may be a link or a mount, is on a local disk.
pub(super) fn is_all_local(top: &Top) -> bool {
    let Ok(entries) = top.entries("") else { return false };
    let mut folders = entries.iter().filter(|(_, status)| kind(status) == FileType::Directory);
    is_on_local_disk(top, "") && folders.all(|(name, _)| is_on_local_disk(top, name))
}

pub(super) fn is_on_local_disk(top: &Top, folder: &str) -> bool {
    let file_system = top.folder(folder).ok().and_then(|folder| rustix::fs::fstatfs(folder).ok());
    match (file_system, top.status(folder)) {
        (Some(file_system), Ok(status)) => is_local(file_system.f_type as u32, status.st_dev),
        _ => false,
    }
}

fn is_local(file_system: u32, device: u64) -> bool {
    // A file system with no block device under it gets a device of major number 0.
    let has_block_device = rustix::fs::major(device) != 0;
    LOCAL_TYPES.contains(&file_system) || (file_system == FUSE && has_block_device)
}

/// Names this kernel and the mounted file system. The same files seen through another one, such as sshfs,
/// bindfs or NFS, have another device and locks of their own.
pub(super) fn lock_scope(top: &Top) -> Option<String> {
    let device = top.status("").ok()?.st_dev;
    let scope = format!("{} {device}", kernel_id()?);
    Some(blake3::hash(scope.as_bytes()).to_hex()[..16].to_owned())
}

#[cfg(test)]
mod tests {
    use rustix::fs::makedev;

    use super::*;

    #[test]
    fn only_known_disks_and_fuse_on_a_block_device_are_local() {
        let (disk, no_disk) = (makedev(8, 1), makedev(0, 52));
        let (ext4, btrfs, nfs, smb, gfs2) = (0xef53, 0x9123_683e, 0x6969, 0xfe53_4d42, 0x0116_1970);
        assert!(is_local(ext4, disk) && is_local(btrfs, no_disk) && is_local(FUSE, disk));
        assert!(!is_local(FUSE, no_disk) && !is_local(nfs, no_disk) && !is_local(smb, no_disk));
        assert!(!is_local(gfs2, disk), "a cluster shares its block device");
    }
}
