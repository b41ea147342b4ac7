//! Storage that lives and dies with the process.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::{Listed, Reach, Storage};
use crate::error::{Error, ErrorKind, Result};

type Files = BTreeMap<String, (Arc<[u8]>, SystemTime)>;

/// A repository in memory, for tests and experiments.
#[derive(Debug, Default)]
pub struct MemoryStorage {
    files: Mutex<Files>,
}

impl Storage for MemoryStorage {
    fn location(&self) -> String {
        "memory".to_owned()
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        let prefix = if folder.is_empty() {
            String::new()
        } else {
            format!("{folder}/")
        };
        let files = self.files.lock();
        let below = files
            .range(prefix.clone()..)
            .take_while(|(name, _)| name.starts_with(&prefix));
        Ok(below
            .map(|(name, (bytes, modified))| Listed {
                name: name.clone(),
                size: bytes.len() as u64,
                modified: *modified,
            })
            .collect())
    }

    fn read(&self, name: &str, offset: u64, length: usize) -> Result<Vec<u8>> {
        let Some((bytes, _)) = self.files.lock().get(name).cloned() else {
            return Err(Error::new(
                ErrorKind::NotFound,
                format!("cannot read {name}: no such file"),
            ));
        };
        let rest = &bytes[offset.min(bytes.len() as u64) as usize..];
        Ok(rest[..length.min(rest.len())].to_vec())
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.files
            .lock()
            .insert(name.to_owned(), (bytes.into(), SystemTime::now()));
        Ok(())
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.files.lock().remove(name);
        Ok(())
    }

    fn sync(&self, _folder: &str, _reach: Reach) -> Result<()> {
        Ok(())
    }
}
