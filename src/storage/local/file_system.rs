//! What the file system under a repository can be trusted with.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::is_absent;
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
pub(super) fn is_all_local(root: &Path) -> bool {
    let judge = || {
        let mut is_local = is_on_local_disk(nearest_folder(root))?;
        if root.is_dir() {
            for entry in std::fs::read_dir(root)? {
                match is_on_local_disk(&entry?.path()) {
                    Err(error) if is_absent(&error) => {}
                    verdict => is_local &= verdict?,
                }
            }
        }
        io::Result::Ok(is_local)
    };
    judge().unwrap_or(false)
}

fn is_on_local_disk(path: &Path) -> io::Result<bool> {
    Ok(is_local(rustix::fs::statfs(path)?.f_type as u32, path.metadata()?.dev()))
}

fn is_local(file_system: u32, device: u64) -> bool {
    // A file system with no block device under it gets a device of major number 0.
    let has_block_device = rustix::fs::major(device) != 0;
    LOCAL_TYPES.contains(&file_system) || (file_system == FUSE && has_block_device)
}

/// Names this kernel and the mounted file system. The same files seen through another one, such as sshfs,
/// bindfs or NFS, have another device and locks of their own.
pub(super) fn lock_scope(root: &Path) -> Option<String> {
    let device = nearest_folder(root).metadata().ok()?.dev();
    let scope = format!("{} {device}", kernel_id()?);
    Some(blake3::hash(scope.as_bytes()).to_hex()[..16].to_owned())
}

/// The folder itself, or the one that it would be created in.
fn nearest_folder(path: &Path) -> &Path {
    path.ancestors().find(|folder| !folder.metadata().is_err_and(|error| is_absent(&error))).unwrap_or(path)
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
