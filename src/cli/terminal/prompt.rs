//! Asking for a password without showing it.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};

use backup::sys::terminal::Modes;
use backup::{Error, Result};
use parking_lot::Mutex;
use zeroize::Zeroizing;

/// A terminal holds no longer line than this.
const LONGEST_LINE: usize = 4096;

/// The terminal and its usual modes while a prompt is open, so that a signal can put them back.
static SILENCED: Mutex<Option<(File, Modes)>> = Mutex::new(None);

/// What the user types, or `None` when there is no terminal to ask on.
pub fn secret(question: &str) -> Result<Option<Zeroizing<Vec<u8>>>> {
    // Standard input may be carrying data, so the answer is read from the terminal itself.
    let attended = io::stdin().is_terminal() || io::stderr().is_terminal();
    let open = || File::options().read(true).write(true).open("/dev/tty").ok();
    let Some(terminal) = attended.then(open).flatten() else {
        return Ok(None);
    };
    let answer = ask(terminal, question);
    abandon();
    answer
        .map(Some)
        .map_err(|cause| Error::io("cannot read the password", cause))
}

fn ask(mut terminal: File, question: &str) -> io::Result<Zeroizing<Vec<u8>>> {
    let usual = Modes::of(&terminal)?;
    let silent = usual.without_echo();
    *SILENCED.lock() = Some((terminal.try_clone()?, usual));
    silent.apply(&terminal)?;
    write!(terminal, "{question}: ")?;
    let mut line = Zeroizing::new(vec![0; LONGEST_LINE]);
    let length = terminal.read(&mut line)?;
    line.truncate(length);
    line.pop_if(|last| *last == b'\n');
    Ok(line)
}

/// Closes the prompt, and says whether one was open.
pub fn abandon() -> bool {
    let Some((mut terminal, usual)) = SILENCED.lock().take() else {
        return false;
    };
    // If these fail the terminal has gone, and there is nothing to put back.
    let _ = usual.apply(&terminal);
    let _ = writeln!(terminal);
    true
}
