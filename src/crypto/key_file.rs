//! What a key file holds: the master key, wrapped with a key that is derived from a password.

use argon2::{Algorithm, Argon2, Block, Params, Version};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::keys::{Keys, Purpose, Secret, random};
use crate::error::{Error, ErrorKind, Result};

/// Opening tries every key, so the cost of each is bounded.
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
        if bytes.is_empty() {
            Err(Error::invalid("the password is empty"))
        } else {
            Ok(Self(bytes))
        }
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
    /// The content of a new key file. The costs are RFC 9106's second recommendation.
    pub fn create(master: &Secret, password: &Password) -> Result<Vec<u8>> {
        let mut key = Self {
            role: MASTER.to_owned(),
            created: Timestamp::now(),
            memory_kib: 64 << 10,
            passes: 3,
            lanes: 4,
            salt: random()?,
            wrapped: Vec::new(),
        };
        key.wrapped = key
            .wrapping(password)?
            .sealed(Purpose::MasterKey, &master[..])?;
        Ok(serde_json::to_vec(&key).expect("a key file is plain data"))
    }

    /// The keys in a key file, unless it is for another password or has another role.
    pub fn open(file: &[u8], password: &Password) -> Result<Option<Keys>> {
        if has_other_role(file) {
            return Ok(None);
        }
        Self::decode(file)?.unwrap(password)
    }

    pub fn decode(file: &[u8]) -> Result<Self> {
        let key: Self = serde_json::from_slice(file)
            .map_err(|cause| Error::damaged("a key file is malformed").with_source(cause))?;
        if key.memory_kib > MAX_MEMORY_KIB || key.passes > MAX_PASSES || key.lanes > MAX_LANES {
            return Err(Error::damaged(
                "a key file asks for more than 1 GiB, 16 passes or 16 lanes",
            ));
        }
        Ok(key)
    }

    /// The keys that seal the master key.
    fn wrapping(&self, password: &Password) -> Result<Keys> {
        let params =
            Params::new(self.memory_kib, self.passes, self.lanes, Some(32)).map_err(|cause| {
                Error::damaged(format!("a key file has impossible costs: {cause}"))
                    .with_source(cause)
            })?;
        let mut key = Secret::default();
        // The crate would clear its memory on one thread first. This way each lane's thread faults
        // in its own.
        let mut memory = bytemuck::try_zeroed_vec::<u8>((params.block_count() + 1) * Block::SIZE)
            .map_err(|()| {
            Error::new(
                ErrorKind::Other,
                "there is not enough memory to derive a key",
            )
        })?;
        // SAFETY: a block is an array of integers, for which zeros are valid.
        let (_, blocks, _) = unsafe { memory.align_to_mut::<Block>() };
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
        let derive = || {
            argon2.hash_password_into_with_memory(&password.0, &self.salt, &mut *key, &mut *blocks)
        };
        crate::parallel::in_rayon_pool(self.lanes as usize, derive)?.map_err(|cause| {
            Error::new(ErrorKind::Other, format!("cannot derive a key: {cause}")).with_source(cause)
        })?;
        Ok(Keys::new(key))
    }

    fn unwrap(&self, password: &Password) -> Result<Option<Keys>> {
        let mut record = Zeroizing::new(self.wrapped.clone());
        let content = self
            .wrapping(password)?
            .open(Purpose::MasterKey, &mut record)
            .ok();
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
