//! The files under `keys/`: the master key, wrapped once for each password.

use argon2::{Algorithm, Argon2, Block, Params, Version};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::keys::{Keys, Purpose, Secret, random};
use crate::error::{Error, ErrorKind, Result};
use crate::observer::Observer;
use crate::repo::small_files;
use crate::storage::Storage;

/// Opening tries every key, so their number and cost are bounded.
pub(crate) const MAX_KEYS: usize = 64;
const MAX_MEMORY_KIB: u32 = 1 << 20;
const MAX_PASSES: u32 = 16;
const MAX_LANES: u32 = 16;
/// The only role so far. Keys of other roles, such as one that can only write, are passed over.
const MASTER: &str = "master";

/// A password. It is wiped when dropped and never shown.
#[derive(Clone)]
pub struct Password(Zeroizing<Vec<u8>>);

impl Password {
    /// Takes any bytes but none.
    pub fn new(bytes: impl Into<Vec<u8>>) -> Result<Self> {
        let bytes = Zeroizing::new(bytes.into());
        if bytes.is_empty() { Err(Error::invalid("the password is empty")) } else { Ok(Self(bytes)) }
    }
}

impl std::fmt::Debug for Password {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Password(..)")
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct KeyFile {
    role: String,
    pub created: Timestamp,
    memory_kib: u32,
    passes: u32,
    lanes: u32,
    #[serde(with = "hex")]
    salt: [u8; 32],
    #[serde(with = "hex")]
    wrapped: Vec<u8>,
}

impl KeyFile {
    /// The name and content of a new key file. The costs are RFC 9106's second recommendation.
    pub fn create(master: &Secret, password: &Password) -> Result<(String, Vec<u8>)> {
        let mut key = Self {
            role: MASTER.to_owned(),
            created: Timestamp::now(),
            memory_kib: 64 << 10,
            passes: 3,
            lanes: 4,
            salt: random()?,
            wrapped: Vec::new(),
        };
        key.wrapped = key.wrapping(password)?.sealed(Purpose::MasterKey, &master[..])?;
        let file = serde_json::to_vec(&key).expect("a key file is plain data");
        Ok((format!("keys/{}", small_files::digest(&file)), file))
    }

    pub fn decode(file: &[u8]) -> Result<Self> {
        let key: Self =
            serde_json::from_slice(file).map_err(|_| Error::damaged("a key file is malformed"))?;
        if key.memory_kib > MAX_MEMORY_KIB || key.passes > MAX_PASSES || key.lanes > MAX_LANES {
            return Err(Error::damaged("a key file asks for more than 1 GiB, 16 passes or 16 lanes"));
        }
        Ok(key)
    }

    fn wrapping(&self, password: &Password) -> Result<Keys> {
        let params = Params::new(self.memory_kib, self.passes, self.lanes, Some(32))
            .map_err(|cause| Error::damaged(format!("a key file has impossible costs: {cause}")))?;
        let mut key = Secret::default();
        // The crate would clear its memory on one thread first. This way each lane's thread faults in its own.
        let mut memory = bytemuck::try_zeroed_vec::<u8>((params.block_count() + 1) * Block::SIZE)
            .map_err(|()| Error::new(ErrorKind::Other, "there is not enough memory to derive a key"))?;
        // SAFETY: a block is an array of integers, for which zeros are valid.
        let (_, blocks, _) = unsafe { memory.align_to_mut::<Block>() };
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
        let derive =
            || argon2.hash_password_into_with_memory(&password.0, &self.salt, &mut *key, &mut *blocks);
        crate::parallel::in_rayon_pool(self.lanes as usize, derive)?
            .map_err(|cause| Error::new(ErrorKind::Other, format!("cannot derive a key: {cause}")))?;
        Ok(Keys::new(key))
    }

    fn unwrap(&self, password: &Password) -> Result<Option<Keys>> {
        let mut record = Zeroizing::new(self.wrapped.clone());
        let content = self.wrapping(password)?.open(Purpose::MasterKey, &mut record).ok();
        let master = content.and_then(|content| record[content].try_into().ok());
        Ok(master.map(|master| Keys::new(Zeroizing::new(master))))
    }
}

/// The role is all that keys of different roles have in common.
fn has_other_role(file: &[u8]) -> bool {
    #[derive(Deserialize)]
    struct AnyKey {
        role: String,
    }
    serde_json::from_slice(file).is_ok_and(|key: AnyKey| key.role != MASTER)
}

/// Finds the key file that `password` opens and whose keys `accept` takes for this repository's.
pub(crate) fn unlock(
    storage: &dyn Storage,
    observer: &dyn Observer,
    password: &Password,
    accept: impl Fn(&Keys) -> Result<()>,
) -> Result<(String, Keys)> {
    let names = small_files::list(storage, "keys")?;
    if names.is_empty() || names.len() > MAX_KEYS {
        let message = format!("the repository has {} keys, and must have from 1 to {MAX_KEYS}", names.len());
        return Err(Error::damaged(message).with_hint("put `keys/` back from a copy of the repository"));
    }
    let mut failure = Error::new(ErrorKind::WrongPassword, "wrong password: it opens none of the keys");
    for name in names {
        let keys = small_files::read(storage, &name).and_then(|file| {
            file.damage.iter().for_each(|damage| observer.warn(damage));
            if has_other_role(&file.bytes) {
                return Ok(None);
            }
            KeyFile::decode(&file.bytes)?.unwrap(password)
        });
        match keys.and_then(|keys| keys.map(|keys| accept(&keys).map(|()| keys)).transpose()) {
            Ok(Some(keys)) => return Ok((name, keys)),
            Ok(None) => {}
            Err(error) if error.is(ErrorKind::NotFound) => {}
            Err(error) if error.is(ErrorKind::Damaged) && error.hint().is_some() => failure = error,
            Err(error) if error.is(ErrorKind::Damaged) => {
                failure = error.with_hint("try another password, or put the file back from a copy");
            }
            Err(error) => return Err(error),
        }
    }
    Err(failure)
}
