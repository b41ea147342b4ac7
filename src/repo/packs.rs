//! Packs as files: listing, writing, reading and deleting them, and mending them from parity.

use std::sync::atomic::Ordering;
use std::time::SystemTime;

use super::files::RepoFiles;
use super::small_files;
use crate::crypto::PackId;
use crate::error::{Error, ErrorKind, Result, unless_lost};
use crate::format::pack::{MAX_PACK, Trailer};
use crate::format::{parity, paths};
use crate::remedy::Remedy;
use crate::storage::Reach;

/// The unit in which a kernel reports that a disk cannot be read.
const SECTOR: u64 = 4096;

/// A pack in a listing.
#[derive(Clone, Copy)]
pub(crate) struct PackFile {
    pub id: PackId,
    pub size: u64,
    pub modified: SystemTime,
}

impl RepoFiles {
    fn list_named(&self, folder: &str, name_of: fn(&PackId) -> String) -> Result<Vec<PackFile>> {
        let files = self.storage.list(folder)?.into_iter().filter_map(|file| {
            let id = PackId::from_name(&file.name).filter(|id| name_of(id) == file.name)?;
            Some(PackFile {
                id,
                size: file.size,
                modified: file.modified,
            })
        });
        Ok(files.collect())
    }

    pub fn list_packs(&self) -> Result<Vec<PackFile>> {
        self.list_named(paths::PACKS, PackId::file)
    }

    pub fn list_parity(&self) -> Result<Vec<PackFile>> {
        self.list_named(paths::PARITY, PackId::parity_file)
    }

    /// Writes a pack's parity, and says how long it is.
    pub fn write_parity(&self, id: PackId, file: &[u8]) -> Result<u64> {
        if self.config.parity == 0 {
            return Ok(0);
        }
        let parity = parity::encode(file, self.config.parity)?;
        let name = id.parity_file();
        self.storage.write(&name, &parity)?;
        self.storage.sync(paths::folder_of(&name), Reach::Folder)?;
        Ok(parity.len() as u64)
    }

    /// Writes a pack, and says how many bytes that took. Parity goes first, so a pack without it is
    /// damage.
    pub fn write_pack(&self, id: PackId, file: &[u8]) -> Result<u64> {
        let outcome = self.write_parity_then_pack(id, file);
        if outcome
            .as_ref()
            .is_err_and(|error| error.is(ErrorKind::NoSpace))
        {
            self.was_full.store(true, Ordering::Relaxed);
        }
        outcome
    }

    fn write_parity_then_pack(&self, id: PackId, file: &[u8]) -> Result<u64> {
        let parity = self.write_parity(id, file)?;
        self.storage.write(&id.file(), file)?;
        // If this process slept in between, a prune has taken the parity for a killed run's.
        if parity > 0 && !small_files::exists(&*self.storage, &id.parity_file())? {
            self.write_parity(id, file)?;
        }
        Ok(parity + file.len() as u64)
    }

    /// Makes it durable which packs there are, whoever wrote or deleted them.
    pub fn sync_packs(&self) -> Result<()> {
        self.storage.sync(paths::PACKS, Reach::Subfolders)
    }

    /// Deletes packs for good, and then their parity.
    pub fn delete_packs(&self, ids: &[PackId]) -> Result<()> {
        self.for_each_pack(ids, |id| self.storage.remove(&id.file()))?;
        self.sync_packs()?;
        if self.config.parity > 0 {
            self.for_each_pack(ids, |id| self.storage.remove(&id.parity_file()))?;
        }
        Ok(())
    }

    /// Makes one request for each pack, several at once.
    pub(crate) fn for_each_pack(
        &self,
        ids: &[PackId],
        request: impl Fn(&PackId) -> Result<()> + Sync,
    ) -> Result<()> {
        crate::parallel::for_each(self.readers(), ids, |id| {
            self.observer.check_cancelled()?;
            request(id)
        })
    }

    /// Part of a file, as far as the disk can read it. Sectors that it cannot read are left as
    /// zeros, for the checksums to find, so that they cost no more than the bytes in them.
    pub(crate) fn read_range(&self, name: &str, offset: u64, length: usize) -> Result<Vec<u8>> {
        match self.storage.read(name, offset, length) {
            Err(error) if error.is(ErrorKind::Damaged) => {
                self.read_by_sectors(name, offset, length)
            }
            other => other,
        }
    }

    fn read_by_sectors(&self, name: &str, offset: u64, length: usize) -> Result<Vec<u8>> {
        let listing = self.storage.list(paths::folder_of(name))?;
        let size = listing
            .iter()
            .find(|file| file.name == name)
            .map_or(0, |file| file.size);
        let end = size.min(offset + length as u64);
        let mut bytes = Vec::new();
        for sector in (offset / SECTOR..end.div_ceil(SECTOR)).map(|number| number * SECTOR) {
            self.observer.check_cancelled()?;
            let start = sector.max(offset);
            let length = end.min(sector + SECTOR).saturating_sub(start) as usize;
            let mut piece = match self.storage.read(name, start, length) {
                Err(error) if error.is(ErrorKind::Damaged) => Vec::new(),
                piece => piece?,
            };
            piece.resize(length, 0);
            bytes.extend(piece);
        }
        Ok(bytes)
    }

    pub fn read_pack(&self, id: PackId) -> Result<Vec<u8>> {
        self.read_range(&id.file(), 0, MAX_PACK as usize)
    }

    pub fn read_parity(&self, id: PackId) -> Result<Option<Vec<u8>>> {
        unless_lost(self.read_range(&id.parity_file(), 0, parity::MAX_LENGTH))
    }

    /// The pack as it was written, if parity can make that of the damaged `file`.
    pub fn mend(&self, id: PackId, file: &[u8]) -> Result<Option<Vec<u8>>> {
        if self.config.parity == 0 {
            return Ok(None);
        }
        let Some(parity) = self.read_parity(id)? else {
            return Ok(None);
        };
        let mended = parity::mend(file, &parity);
        Ok(mended.filter(|mended| PackId::of(mended) == id))
    }

    /// Reads and mends a pack in which damage was found, and says so.
    pub fn read_mended(&self, id: PackId) -> Result<Option<Vec<u8>>> {
        if self.config.parity == 0 {
            return Ok(None);
        }
        let mended = self.mend(id, &self.read_pack(id)?)?;
        if mended.is_some() {
            let warning =
                Error::damaged(format!("{} is damaged; parity made up for it", id.file()));
            self.observer
                .warn(&warning.with_remedy(Remedy::RepairFromParity));
        }
        Ok(mended)
    }

    pub fn read_trailer(&self, id: PackId, size: u64) -> Result<Trailer> {
        Trailer::read(&self.keys, size, |offset, length| {
            self.read_range(&id.file(), offset, length)
        })
    }
}
