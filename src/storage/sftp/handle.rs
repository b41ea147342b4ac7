//! Files and folders that are open on the server.

use std::ops::Deref;

use super::packet::Request;
use super::session::{Pending, Session};
use crate::error::Result;

/// An open file or folder on the server. Dropping it closes it without waiting.
pub struct Handle<'a> {
    session: &'a Session,
    id: Option<Vec<u8>>,
}

impl<'a> Handle<'a> {
    pub fn new(session: &'a Session, id: Vec<u8>) -> Self {
        Self {
            session,
            id: Some(id),
        }
    }

    pub fn from_reply(opening: Pending<'a>) -> Result<Self> {
        Ok(Self {
            session: opening.session,
            id: Some(opening.wait()?.handle()?),
        })
    }

    pub fn close(mut self) -> Pending<'a> {
        self.session
            .send(Request::close(&self.id.take().unwrap_or_default()))
    }
}

impl Deref for Handle<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.id.as_deref().unwrap_or_default()
    }
}

impl Drop for Handle<'_> {
    fn drop(&mut self) {
        if let Some(id) = &self.id {
            self.session.send(Request::close(id));
        }
    }
}
