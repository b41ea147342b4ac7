//! A schedule as a line of a user's crontab.

use std::ffi::OsStr;

use backup::{Error, ErrorKind, Result};

use super::plan::{Period, Schedule};
use crate::shell;

pub fn line(schedule: &Schedule) -> Result<String> {
    let (minute, hour) = (schedule.at.minute(), schedule.at.hour());
    let mut line = match schedule.every {
        Period::Hourly => format!("{minute} * * * *"),
        Period::Daily => format!("{minute} {hour} * * *"),
        Period::Weekly => format!("{minute} {hour} * * 1"),
        Period::Monthly => format!("{minute} {hour} 1 * *"),
    };
    for (variable, folder) in &schedule.folders {
        line = format!("{line} {variable}={}", quote(folder.as_ref())?);
    }
    for word in &schedule.words {
        line = format!("{line} {}", quote(word)?);
    }
    // cron mails whatever is printed, which should be only problems.
    Ok(line + " --quiet")
}

fn quote(word: &OsStr) -> Result<String> {
    // Implementations of cron disagree about backslashes, and none can quote a line break.
    let word = word
        .to_str()
        .filter(|word| !word.contains(|c: char| c == '\\' || c.is_control()));
    let word = word.ok_or_else(|| {
        Error::new(
            ErrorKind::Refused,
            "cron cannot quote a backslash or control character in a path",
        )
        .with_hint("rename it, or use a systemd timer")
    })?;
    Ok(shell::quote(word).replace('%', r"\%"))
}
