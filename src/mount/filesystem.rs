//! Answers the kernel's requests.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyEmpty,
    ReplyEntry, ReplyLseek, ReplyOpen, ReplyXattr, Request,
};
use parking_lot::Mutex;

use super::content::Sought;
use super::nodes::{Node, Nodes};
use super::options::MountOptions;
use super::timeline::{Item, Items};
use super::view::View;
use crate::error::Error;
use crate::text::escape;
use crate::tree::{EntryKind, FileTime};

/// How long the kernel may rely on what it is told about the shelves, and about what snapshots
/// hold.
const BRIEFLY: Duration = Duration::from_secs(1);
const LASTINGLY: Duration = Duration::from_secs(24 * 3600);
/// The positions in a listing that `.` and `..` take.
const DOTS: u64 = 2;
const READ_SIZE: u32 = 128 << 10;

pub(super) struct Filesystem {
    view: View,
    nodes: Mutex<Nodes>,
    /// What each open shelf held when it was opened, so that a listing is of one moment.
    open_shelves: Mutex<HashMap<u64, Arc<Items>>>,
    next_handle: AtomicU64,
    enforces_acls: bool,
}

fn file_type(kind: &EntryKind) -> FileType {
    match kind {
        EntryKind::File => FileType::RegularFile,
        EntryKind::Folder => FileType::Directory,
        EntryKind::Symlink(_) => FileType::Symlink,
        EntryKind::Fifo => FileType::NamedPipe,
        EntryKind::CharacterDevice(..) => FileType::CharDevice,
        EntryKind::BlockDevice(..) => FileType::BlockDevice,
    }
}

fn system_time(time: FileTime) -> SystemTime {
    let (epoch, seconds) = (
        SystemTime::UNIX_EPOCH,
        Duration::from_secs(time.seconds.unsigned_abs()),
    );
    let rounded = if time.seconds < 0 {
        epoch.checked_sub(seconds)
    } else {
        epoch.checked_add(seconds)
    };
    rounded
        .and_then(|rounded| rounded.checked_add(Duration::new(0, time.nanoseconds)))
        .unwrap_or(epoch)
}

fn lifetime(node: &Node) -> Duration {
    if node.shelf.is_some() {
        BRIEFLY
    } else {
        LASTINGLY
    }
}

fn reply_bytes(reply: ReplyXattr, room: u32, bytes: Result<Vec<u8>, Errno>) {
    match bytes {
        Err(errno) => reply.error(errno),
        Ok(bytes) if room == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        Ok(bytes) => reply.data(&bytes),
    }
}

impl Filesystem {
    pub fn new(view: View, options: &MountOptions) -> Self {
        let enforces_acls = options.allow_other;
        let nodes = Mutex::new(Nodes::new(view.root()));
        Self {
            view,
            nodes,
            open_shelves: Mutex::default(),
            next_handle: AtomicU64::new(1),
            enforces_acls,
        }
    }

    fn node(&self, inode: INodeNo) -> Result<Arc<Node>, Errno> {
        self.nodes.lock().get(inode.0).ok_or(Errno::ESTALE)
    }

    fn failed(&self, node: &Node, error: Error) -> Errno {
        self.view
            .warn(&error.context(format!("cannot read '{}'", escape(&node.entry.name))));
        Errno::EIO
    }

    fn attributes(&self, inode: u64, node: &Node) -> FileAttr {
        let (entry, time) = (&node.entry, system_time(self.view.modified(node)));
        let (size, device) = match entry.kind {
            EntryKind::File => (entry.size(), 0),
            EntryKind::Symlink(ref target) => (target.len() as u64, 0),
            EntryKind::CharacterDevice(major, minor) | EntryKind::BlockDevice(major, minor) => {
                (0, crate::sys::disks::device_number(major, minor) as u32)
            }
            EntryKind::Folder | EntryKind::Fifo => (0, 0),
        };
        FileAttr {
            ino: INodeNo(inode),
            size,
            blocks: (size - node.holes).div_ceil(512),
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind: file_type(&entry.kind),
            perm: entry.mode as u16,
            // For a folder, one tells `find` that its subfolders have not been counted.
            nlink: entry.link.map_or(1, |link| link.names.max(1)),
            uid: entry.uid,
            gid: entry.gid,
            rdev: device,
            blksize: READ_SIZE,
            flags: 0,
        }
    }

    fn list(
        &self,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: &mut ReplyDirectory,
    ) -> Result<(), Errno> {
        let (folder, mut is_empty) = (self.node(inode)?, true);
        let mut add = |inode, next, kind, name: &[u8]| {
            is_empty = false;
            !reply.add(INodeNo(inode), next, kind, OsStr::from_bytes(name))
        };
        for (next, (name, inode)) in (1..).zip([(".", inode.0), ("..", folder.parent)]) {
            if next > offset && !add(inode, next, FileType::Directory, name.as_bytes()) {
                return Ok(());
            }
        }
        let position = offset.saturating_sub(DOTS);
        let items = self.open_shelves.lock().get(&handle.0).cloned();
        if let Some(items) = items {
            for (next, (name, item)) in (DOTS + 1..).zip(&items.by_name).skip(position as usize) {
                let kind = if matches!(item, Item::Symlink(_)) {
                    FileType::Symlink
                } else {
                    FileType::Directory
                };
                if !add(
                    folder.key_of_item(name, item).inode(),
                    next,
                    kind,
                    name.as_bytes(),
                ) {
                    break;
                }
            }
            return Ok(());
        }
        let listed = self
            .view
            .content
            .list(&folder.entry, position, |entry, next| {
                add(
                    folder.key_of(entry).inode(),
                    next + DOTS,
                    file_type(&entry.kind),
                    &entry.name,
                )
            });
        // What lies before the damage is shown first; the next request then meets it at once.
        listed.or_else(|error| {
            if is_empty {
                Err(self.failed(&folder, error))
            } else {
                Ok(())
            }
        })
    }
}

impl fuser::Filesystem for Filesystem {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Only slower without it.
        let _ = config.add_capabilities(InitFlags::FUSE_PARALLEL_DIROPS);
        // With an ACL, a mode's group bits are its mask, and alone they would let too many in.
        if self.enforces_acls && config.add_capabilities(InitFlags::FUSE_POSIX_ACL).is_err() {
            return Err(io::Error::other(
                "this kernel cannot hold other users to ACLs",
            ));
        }
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.node(parent).and_then(|folder| {
            let child = self
                .view
                .child(&folder, parent.0, name.as_bytes())
                .map_err(|error| self.failed(&folder, error))?;
            Ok((Arc::new(child.ok_or(Errno::ENOENT)?), lifetime(&folder)))
        });
        match found {
            Ok((node, lifetime)) => {
                let inode = self.nodes.lock().remember(&node);
                reply.entry(&lifetime, &self.attributes(inode, &node), Generation(0));
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn forget(&self, _: &Request, inode: INodeNo, mentions: u64) {
        self.nodes.lock().forget(inode.0, mentions);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.node(inode) {
            Ok(node) => reply.attr(&lifetime(&node), &self.attributes(inode.0, &node)),
            Err(errno) => reply.error(errno),
        }
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        match self.node(inode).as_ref().map(|node| &node.entry.kind) {
            Ok(EntryKind::Symlink(target)) => reply.data(target),
            Ok(_) => reply.error(Errno::EINVAL),
            Err(errno) => reply.error(*errno),
        }
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let read = |file: Arc<Node>| {
            self.view
                .content
                .read(&file.entry, offset, size as usize)
                .map_err(|error| self.failed(&file, error))
        };
        match self.node(inode).and_then(read) {
            Ok(bytes) => reply.data(&bytes),
            Err(errno) => reply.error(errno),
        }
    }

    fn lseek(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        // The kernel asks only for holes and data.
        let seek = |file: Arc<Node>| {
            let offset = u64::try_from(offset).map_err(|_| Errno::ENXIO)?;
            let sought = if whence == crate::sys::content::SEEK_HOLE {
                Sought::Hole
            } else {
                Sought::Data
            };
            let found = self.view.content.seek(&file.entry, offset, sought);
            found
                .map_err(|error| self.failed(&file, error))?
                .ok_or(Errno::ENXIO)
        };
        match self.node(inode).and_then(seek) {
            Ok(offset) => reply.offset(offset as i64),
            Err(errno) => reply.error(errno),
        }
    }

    fn opendir(&self, _: &Request, inode: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let items = self
            .node(inode)
            .ok()
            .and_then(|node| Some(self.view.items(node.shelf.as_ref()?)));
        let handle = self.next_handle.fetch_add(1, Ordering::Relaxed);
        self.open_shelves
            .lock()
            .extend(items.map(|items| (handle, items)));
        reply.opened(FileHandle(handle), FopenFlags::empty());
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        match self.list(inode, handle, offset, &mut reply) {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.open_shelves.lock().remove(&handle.0);
        reply.ok();
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let value = |node: Arc<Node>| {
            let found = node
                .entry
                .xattrs
                .iter()
                .find(|(own, _)| own == name.as_bytes());
            found.map(|(_, value)| value.clone()).ok_or(Errno::ENODATA)
        };
        reply_bytes(reply, room, self.node(inode).and_then(value));
    }

    fn listxattr(&self, _: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        let names = |node: Arc<Node>| {
            node.entry
                .xattrs
                .iter()
                .flat_map(|(name, _)| name.iter().copied().chain([0]))
                .collect()
        };
        reply_bytes(reply, room, self.node(inode).map(names));
    }
}
