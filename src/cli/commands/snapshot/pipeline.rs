//! Runs a script so that it fails if any part of a pipeline does. A plain `sh` heeds only the last
//! part, so a dump that failed and was piped into `gzip` would pass for good.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};

use backup::{Error, ErrorKind, Result};

use crate::shell;

const BASH: [&str; 4] = [
    "/bin/bash",
    "/usr/bin/bash",
    "/usr/local/bin/bash",
    "/run/current-system/sw/bin/bash",
];
/// Like `sh`, it then reads no startup file, expands no braces, and has an `echo` that knows `\n`.
const LIKE_SH: [&str; 5] = ["--norc", "-p", "+B", "-O", "xpg_echo"];
/// Ends the script at a pipeline that fails, even if more commands follow, unless the script tests
/// its status. A subshell can end only itself, so it signals the script's own shell.
const BASH_PRELUDE: &str = concat!(
    "set -E -o pipefail; ",
    "trap 'exit 1' USR1; ",
    r#"trap 'set -- $? ${#PIPESTATUS[@]} "$@"; "#,
    "[ $2 -lt 2 ] || { [ $BASH_SUBSHELL = 0 ] || kill -USR1 $$; exit $1; }; shift 2' ERR; "
);
const SH_PRELUDE: &str = "set -o pipefail; ";
/// What a shell reports of a command that SIGPIPE has ended.
const BROKEN_PIPE: i32 = 128 + signal_hook::consts::SIGPIPE;

pub fn command(script: &[u8]) -> Result<Command> {
    if !may_have_pipeline(script) {
        return Ok(shell::command(OsStr::from_bytes(script)));
    }
    let after = |prelude: &str| [prelude.as_bytes(), &allow_head(script)].concat();
    if let Some(bash) = BASH.iter().find(|path| Path::new(path).is_file()) {
        let mut command = Command::new(bash);
        command
            .args(LIKE_SH)
            .arg("-c")
            .arg(OsStr::from_bytes(&after(BASH_PRELUDE)))
            .arg("sh");
        return Ok(command);
    }
    let tried = shell::command(SH_PRELUDE.as_ref())
        .stdin(Stdio::null())
        .stderr(Stdio::null())
        .status();
    if tried
        .map_err(|cause| Error::io("cannot run /bin/sh", cause))?
        .success()
    {
        return Ok(shell::command(OsStr::from_bytes(&after(SH_PRELUDE))));
    }
    Err(Error::new(
        ErrorKind::Unsupported,
        "this system's shell cannot tell when a part of a pipeline fails",
    )
    .with_hint("install bash, or leave the pipe out of --command: the output is compressed anyway"))
}

/// What to add to the words that a command has failed.
pub fn explain(script: &[u8], status: ExitStatus) -> &'static str {
    match status.code() {
        Some(BROKEN_PIPE) => {
            ", as when a part of a pipeline is cut off by the next; if that is meant, write it \
             as { PART || true; }"
        }
        Some(_) if may_have_pipeline(script) => {
            "; any part of a pipeline counts, so write one that may fail as { PART || true; }"
        }
        _ => "",
    }
}

/// Quotes are not heeded, since a pipeline may hide within them, as in `"$(a | b)"`.
fn may_have_pipeline(script: &[u8]) -> bool {
    script
        .split(|&byte| byte != b'|')
        .any(|bars| bars.len() % 2 == 1)
}

/// A program that SIGPIPE ends has failed, and may have lost its server. But `head` exists to cut
/// off what comes before it, so there it is no failure.
fn allow_head(script: &[u8]) -> Vec<u8> {
    let is_before_head = |&bar: &usize| {
        let mut words = script[bar + 1..]
            .trim_ascii_start()
            .split(u8::is_ascii_whitespace);
        words.next() == Some(b"head")
    };
    match bars_of_plain_pipeline(script)
        .into_iter()
        .flatten()
        .rfind(is_before_head)
    {
        Some(bar) => {
            let forgiveness = format!(" || [ $? = {BROKEN_PIPE} ]; }} ");
            [
                b"{ ",
                &script[..bar],
                forgiveness.as_bytes(),
                &script[bar..],
            ]
            .concat()
        }
        None => script.to_vec(),
    }
}

/// Where the bars are, if the script is one pipeline of simple commands and nothing more.
fn bars_of_plain_pipeline(script: &[u8]) -> Option<Vec<usize>> {
    let (mut bars, mut quote, mut previous) = (Vec::new(), None, b' ');
    let mut bytes = script.trim_ascii_end().iter().copied().enumerate();
    while let Some((index, byte)) = bytes.next() {
        match (quote, byte) {
            (Some(open), _) if open == byte => quote = None,
            (Some(b'\''), _) => {}
            (_, b'\\') => _ = bytes.next(),
            (_, b'`') => return None,
            (_, b'(' | b'{') if previous == b'$' => return None,
            (Some(_), _) => {}
            (None, b'\'' | b'"') => quote = Some(byte),
            (None, b'|') if matches!(previous, b'|' | b'>') => return None,
            (None, b'|') => bars.push(index),
            (None, b'&') if matches!(previous, b'>' | b'<') => {}
            (None, b';' | b'&' | b'\n' | b'(' | b'#' | b'!') => return None,
            (None, _) => {}
        }
        previous = byte;
    }
    Some(bars)
}
