//! Where the content of a file goes as it is read.
//!
//! Small files are read by the workers, many to a batch. Large files and streams are read and cut
//! by the feeding thread, and their segments go to the workers, so that one huge file keeps all
//! cores busy too.

use std::io;
use std::sync::Arc;

use super::journal::Version;
use crate::error::Result;
use crate::fs::folder::Cursor;
use crate::tree::lineage::Lineage;
use crate::tree::segment::Input;
use crate::tree::stream::Span;

pub(super) trait Sink {
    fn cursor(&mut self) -> &mut Cursor;

    /// Drops what has been taken so far.
    fn restart(&mut self) -> Result<()>;

    /// Takes spans whose chunks are stored already.
    fn take_stored(&mut self, spans: Vec<Span>) -> Result<()>;

    /// Takes the rest of `input`, and notes it in the journal if it has a version. The inner error
    /// is the input's.
    fn take(
        &mut self,
        input: &mut dyn Input,
        lineage: &Arc<Lineage>,
        version: Option<Version>,
    ) -> Result<io::Result<()>>;
}
