//! Storage in a bucket of S3, Azure or Google Cloud Storage. Each file is one object under the same
//! name.
//!
//! `object_store` makes and signs the requests, `transport` sends them, and `failure` says what a
//! refusal means. It may use the shared files of `storage`, and what they may.

mod azure;
mod failure;
mod google;
mod s3;
mod services;
mod settings;
mod transport;
mod xml;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use object_store::list::PaginatedListOptions;
use object_store::path::Path;
use object_store::{GetOptions, GetRange, ObjectStoreExt, PutMode, PutPayload};
use tokio::runtime::Runtime;

use self::failure::Failure;
use self::settings::Bucket;
use super::address::{BucketAddress, Cloud};
use super::retry::Backoff;
use super::{Distance, Listed, Reach, Storage, StorageOptions, UNKNOWN_LAG};
use crate::error::{Doing, Error, ErrorKind, Result};

/// No store holds an object this large, and some refuse a range that goes far beyond it.
const BEYOND_ANY_FILE: u64 = 1 << 48;

pub(super) struct CloudStorage {
    address: BucketAddress,
    bucket: Bucket,
    backoff: Arc<Backoff>,
    /// Set once the bucket's policy is found to demand that writes say they replace nothing.
    create_only: AtomicBool,
    /// Drives the sockets. Signing and copying happen on the callers' threads. Present until the
    /// drop.
    runtime: Option<Runtime>,
}

impl CloudStorage {
    pub fn new(
        address: &BucketAddress,
        options: &StorageOptions,
        backoff: Arc<Backoff>,
    ) -> Result<Self> {
        let bucket = match address.cloud {
            Cloud::S3 => s3::bucket(&address.bucket, options),
            Cloud::Azure => azure::bucket(&address.bucket, options),
            Cloud::Google => google::bucket(&address.bucket, options),
        }?;
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(
                std::thread::available_parallelism().map_or(1, |cores| cores.get().min(4)),
            )
            .thread_name("http")
            .enable_all()
            .build()
            .doing(|| "cannot set up its connections")?;
        Ok(Self {
            address: address.clone(),
            bucket,
            backoff,
            create_only: false.into(),
            runtime: Some(runtime),
        })
    }

    fn wait<T>(
        &self,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T, Failure> {
        Ok(self
            .runtime
            .as_ref()
            .expect("the runtime lives as long as the storage")
            .block_on(request)?)
    }

    /// The start of the keys of everything in `folder`.
    fn prefix(&self, folder: &str) -> String {
        [&self.address.prefix, folder]
            .iter()
            .filter(|part| !part.is_empty())
            .flat_map(|part| [part, "/"])
            .collect()
    }

    fn key(&self, name: &str) -> Result<Path> {
        Path::parse(self.prefix("") + name)
            .map_err(|_| Error::invalid(format!("{name:?} cannot name an object")))
    }

    fn failed(&self, verb: &str, name: &str, failure: &Failure) -> Error {
        match failure.explain() {
            error if error.is(ErrorKind::Interrupted) => error,
            error if name.is_empty() => error.context(format!("cannot {verb} {}", self.location())),
            error => error.context(format!("cannot {verb} {name} in {}", self.location())),
        }
    }

    /// S3 has no right to create without the right to replace. An append-only policy instead
    /// demands the header `If-None-Match`, which other servers reject, so it is sent only where a
    /// plain write is forbidden.
    fn put(&self, key: &Path, payload: &PutPayload) -> Result<(), Failure> {
        let (usual, other, sign_of_wrong_mode) = if self.create_only.load(Ordering::Relaxed) {
            (
                PutMode::Create,
                PutMode::Overwrite,
                StatusCode::PRECONDITION_FAILED,
            )
        } else {
            (PutMode::Overwrite, PutMode::Create, StatusCode::FORBIDDEN)
        };
        let Err(first) = self.put_as(usual, key, payload) else {
            return Ok(());
        };
        if self.address.cloud != Cloud::S3 || first.status() != Some(sign_of_wrong_mode) {
            return Err(first);
        }

        let Err(second) = self.put_as(other, key, payload) else {
            self.create_only.store(true, Ordering::Relaxed);
            return Ok(());
        };
        // The file exists, so the header was understood and the policy let it through.
        if second.status() == Some(StatusCode::PRECONDITION_FAILED) {
            self.create_only.store(true, Ordering::Relaxed);
        }
        // A server that does not know the header says less than the first refusal did.
        if second.explain().is(ErrorKind::Other) {
            Err(first)
        } else {
            Err(second)
        }
    }

    fn put_as(&self, mode: PutMode, key: &Path, payload: &PutPayload) -> Result<(), Failure> {
        self.wait(
            self.bucket
                .store
                .put_opts(key, payload.clone(), mode.into()),
        )?;
        Ok(())
    }
}

impl Storage for CloudStorage {
    fn location(&self) -> String {
        match &self.bucket.server {
            Some(server) => format!("{} at {server}", self.address),
            None => self.address.to_string(),
        }
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        let (root, prefix) = (self.prefix(""), self.prefix(folder));
        let (mut files, mut page_token) = (Vec::new(), None);
        loop {
            let fetch = || {
                let options = PaginatedListOptions {
                    page_token: page_token.clone(),
                    ..Default::default()
                };
                self.wait(
                    self.bucket
                        .store
                        .list_paginated((!prefix.is_empty()).then_some(&prefix), options),
                )
                .map_err(|failure| self.failed("list", folder, &failure))
            };
            // A listing of thousands of pages might never end if each fault sent it back to the
            // first.
            let page = if page_token.is_some() {
                self.backoff.unless_cancelled(fetch)
            } else {
                fetch()
            }?;
            files.extend(page.result.objects.into_iter().filter_map(|object| {
                let name = object.location.as_ref().strip_prefix(&root)?.to_owned();
                Some(Listed {
                    name,
                    size: object.size,
                    modified: object.last_modified.into(),
                })
            }));
            match page.page_token.filter(|token| !token.is_empty()) {
                None => return Ok(files),
                next if next == page_token => {
                    let cause = Error::new(
                        ErrorKind::Other,
                        "the server sends the same page again and again",
                    );
                    return Err(self.failed("list", folder, &cause.into()));
                }
                next => page_token = next,
            }
        }
    }

    fn read(&self, name: &str, offset: u64, length: usize) -> Result<Vec<u8>> {
        let (key, start) = (self.key(name)?, offset.min(BEYOND_ANY_FILE));
        // A range cannot be empty.
        let range = match start.saturating_add(length.max(1) as u64) {
            BEYOND_ANY_FILE.. => GetRange::Offset(start),
            end => GetRange::Bounded(start..end),
        };
        let options = GetOptions {
            range: Some(range),
            ..Default::default()
        };
        let fetch = async {
            let part = self.bucket.store.get_opts(&key, options).await?;
            Ok((part.range.end - part.range.start, part.bytes().await?))
        };
        match self.wait(fetch) {
            Ok((promised, bytes)) if bytes.len() as u64 != promised => {
                let cause = Error::new(
                    ErrorKind::Unavailable,
                    "the reply is not as long as the server says",
                );
                Err(self.failed("read", name, &cause.into()))
            }
            Ok((_, mut bytes)) => {
                bytes.truncate(length);
                Ok(bytes.into())
            }
            Err(failure) if failure.status() == Some(StatusCode::RANGE_NOT_SATISFIABLE) => {
                Ok(Vec::new())
            }
            Err(failure) => Err(self.failed("read", name, &failure)),
        }
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let key = self.key(name)?;
        let payload = PutPayload::from(Bytes::copy_from_slice(bytes));
        self.put(&key, &payload)
            .map_err(|failure| self.failed("write", name, &failure))
    }

    fn remove(&self, name: &str) -> Result<()> {
        match self.wait(self.bucket.store.delete(&self.key(name)?)) {
            Ok(()) => Ok(()),
            Err(failure) if failure.explain().is(ErrorKind::NotFound) => Ok(()),
            Err(failure) => Err(self.failed("remove", name, &failure)),
        }
    }

    /// A store confirms only what is durable.
    fn sync(&self, _folder: &str, _reach: Reach) -> Result<()> {
        Ok(())
    }

    fn lock_scope(&self) -> Option<String> {
        None
    }

    fn listing_lag(&self) -> Duration {
        let is_known = self
            .bucket
            .server
            .as_deref()
            .is_none_or(services::has_current_listings);
        if is_known || self.bucket.is_minio.load(Ordering::Relaxed) {
            Duration::ZERO
        } else {
            UNKNOWN_LAG
        }
    }

    fn distance(&self) -> Distance {
        Distance::Metered
    }
}

impl Drop for CloudStorage {
    fn drop(&mut self) {
        // A plain drop would wait for a hanging DNS look-up, and panic inside another runtime.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
