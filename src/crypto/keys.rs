//! Naming chunks and sealing records, with a master key or without one.
//!
//! Every sealed record has a key of its own, derived from a random salt, so no nonce is ever reused
//! however many machines write. In a plain repository a checksum stands where the tag would.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::rand::{SecureRandom, SystemRandom};
use zeroize::Zeroizing;

use super::id::ChunkId;
use crate::error::{Error, ErrorKind, Result};

const LENGTH: usize = 4;
const SALT: usize = 32;
const TAG: usize = 16;

pub(crate) type Secret = Zeroizing<[u8; 32]>;

/// What a record is for. A record sealed for one purpose does not open for another.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Block = 1,
    Trailer = 2,
    Snapshot = 3,
    MasterKey = 4,
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .map_err(|_| Error::new(ErrorKind::Other, "the system has no random numbers to give"))?;
    Ok(bytes)
}

struct Secrets {
    master: Secret,
    ids: Option<Secret>,
    seals: Secret,
}

pub(crate) struct Keys(Option<Secrets>);

fn derive(master: &[u8; 32], role: &str) -> Secret {
    Zeroizing::new(blake3::derive_key(&format!("deltabackup 1 {role}"), master))
}

impl Keys {
    pub fn plain() -> Self {
        Self(None)
    }

    pub fn new(master: Secret) -> Self {
        Self(Some(Secrets {
            ids: Some(derive(&master, "ids")),
            seals: derive(&master, "seals"),
            master,
        }))
    }

    /// Seals records, but names chunks as a plain repository does. Only for data that ends with the
    /// process.
    pub fn sealing_only(master: Secret) -> Self {
        Self(Some(Secrets {
            ids: None,
            seals: derive(&master, "seals"),
            master,
        }))
    }

    pub fn master(&self) -> Option<&Secret> {
        self.0.as_ref().map(|secrets| &secrets.master)
    }

    /// A secret for one role, such as "chunker".
    pub fn secret(&self, role: &str) -> Option<Secret> {
        self.master().map(|master| derive(master, role))
    }

    pub fn chunk_id(&self, content: &[u8]) -> ChunkId {
        let hash = match self.0.as_ref().and_then(|secrets| secrets.ids.as_ref()) {
            Some(key) => blake3::keyed_hash(key, content),
            None => blake3::hash(content),
        };
        ChunkId(*hash.as_bytes())
    }

    /// How many bytes stand before the content in a record.
    pub fn header_length(&self) -> usize {
        if self.0.is_some() {
            LENGTH + SALT
        } else {
            LENGTH
        }
    }

    /// Seals, in place, a record that so far is room for the header and then the content.
    pub fn seal(&self, purpose: Purpose, record: &mut Vec<u8>) -> Result<()> {
        let too_long = || Error::invalid("a record is too long to seal");
        let length = u32::try_from(record.len() + TAG).map_err(|_| too_long())?;
        let (header, content) = record.split_at_mut(self.header_length());
        let (tag, mask) = match &self.0 {
            None => (checksum(purpose, content), 0),
            Some(secrets) => {
                header[LENGTH..].copy_from_slice(&random::<SALT>()?);
                let (key, mask) = record_key(secrets, purpose, &header[LENGTH..]);
                let tag = key.seal_in_place_separate_tag(nonce(), Aad::empty(), content);
                let tag = tag.map_err(|_| too_long())?;
                (std::array::from_fn(|index| tag.as_ref()[index]), mask)
            }
        };
        header[..LENGTH].copy_from_slice(&(length ^ mask).to_le_bytes());
        record.extend_from_slice(&tag);
        Ok(())
    }

    pub fn sealed(&self, purpose: Purpose, content: &[u8]) -> Result<Vec<u8>> {
        let mut record = Vec::with_capacity(self.header_length() + content.len() + TAG);
        record.resize(self.header_length(), 0);
        record.extend_from_slice(content);
        self.seal(purpose, &mut record)?;
        Ok(record)
    }

    /// The length that the record at the start of `bytes` claims, header and tag included.
    pub fn claimed_length(&self, purpose: Purpose, bytes: &[u8]) -> Option<usize> {
        let (length, salt) = bytes.get(..self.header_length())?.split_first_chunk()?;
        let mask = self
            .0
            .as_ref()
            .map_or(0, |secrets| record_key(secrets, purpose, salt).1);
        Some((u32::from_le_bytes(*length) ^ mask) as usize)
    }

    /// Opens a record in place, and says where its content lies.
    pub fn open(&self, purpose: Purpose, record: &mut [u8]) -> Result<std::ops::Range<usize>> {
        let length = record.len();
        if length < self.header_length() + TAG
            || self.claimed_length(purpose, record) != Some(length)
        {
            return Err(Error::damaged(
                "it does not have the length that was written",
            ));
        }
        let (header, rest) = record.split_at_mut(self.header_length());
        let is_sound = match &self.0 {
            None => rest
                .split_last_chunk()
                .is_some_and(|(content, tag)| checksum(purpose, content) == *tag),
            Some(secrets) => {
                let (key, _) = record_key(secrets, purpose, &header[LENGTH..]);
                key.open_in_place(nonce(), Aad::empty(), rest).is_ok()
            }
        };
        if !is_sound {
            return Err(Error::damaged("it is not what was written"));
        }
        Ok(header.len()..length - TAG)
    }

    /// Deciphers a record that does not [`open`](Self::open), in place, and gives all that follows
    /// its header. **Nothing vouches for the result**: trust a part of it only by a chunk's id.
    pub fn decipher_damaged<'a>(&self, purpose: Purpose, record: &'a mut [u8]) -> Option<&'a [u8]> {
        let (header, rest) = record.split_at_mut_checked(self.header_length())?;
        if let Some(secrets) = &self.0 {
            // GCM adds a stream of key bytes to the content, so sealing again takes them away. The
            // tag is dropped: a second one under the same key and nonce would help to forge
            // records.
            let (key, _) = record_key(secrets, purpose, &header[LENGTH..]);
            let _tag = key
                .seal_in_place_separate_tag(nonce(), Aad::empty(), rest)
                .ok()?;
        }
        Some(rest)
    }
}

fn checksum(purpose: Purpose, content: &[u8]) -> [u8; TAG] {
    let hash = blake3::keyed_hash(&[purpose as u8; 32], content);
    std::array::from_fn(|index| hash.as_bytes()[index])
}

/// A record's key, and the mask that hides its length, so that a pack does not show its blocks'
/// sizes.
fn record_key(secrets: &Secrets, purpose: Purpose, salt: &[u8]) -> (LessSafeKey, u32) {
    let mut derived = Zeroizing::new([0; 36]);
    let mut hasher = blake3::Hasher::new_keyed(&secrets.seals);
    hasher
        .update(&[purpose as u8])
        .update(salt)
        .finalize_xof()
        .fill(&mut *derived);
    let key = UnboundKey::new(&AES_256_GCM, &derived[..32]).expect("the key has AES-256's length");
    (
        LessSafeKey::new(key),
        u32::from_le_bytes(std::array::from_fn(|index| derived[32 + index])),
    )
}

/// Always the same, since no key seals more than one record.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_changed_byte_or_purpose_fails_to_open() {
        for keys in [Keys::plain(), Keys::new(Zeroizing::new([7; 32]))] {
            let record = keys.sealed(Purpose::Block, b"content").unwrap();
            let mut opened = record.clone();
            let content = keys.open(Purpose::Block, &mut opened).unwrap();
            assert_eq!(&opened[content], b"content");
            assert!(keys.open(Purpose::Trailer, &mut record.clone()).is_err());
            for index in 0..record.len() {
                let mut changed = record.clone();
                changed[index] ^= 1;
                assert!(keys.open(Purpose::Block, &mut changed).is_err());
                assert!(
                    keys.open(Purpose::Block, &mut record.clone()[..index])
                        .is_err()
                );
            }
        }
    }
}
