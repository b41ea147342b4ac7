//! A schedule as a systemd service and its timer.

use std::ffi::OsStr;

use super::plan::{Period, Schedule};

/// The first line of each unit, which shows that it may be replaced.
pub const MARK: &str = "# Written by `backup schedule`, which replaces it when run again.";

/// A valid name, and a different one for each profile.
pub fn unit_name(profile: &str) -> String {
    let part = |byte: u8| match byte {
        b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'-' | b'_' => char::from(byte).to_string(),
        _ => format!(".{byte:02x}"),
    };
    format!("backup-{}", profile.bytes().map(part).collect::<String>())
}

/// Which systemd runs the units.
#[derive(Clone, Copy)]
pub enum Manager {
    System,
    User,
}

pub fn service(schedule: &Schedule, manager: Manager) -> String {
    // systemd refuses a program whose own path holds these, however they are quoted.
    let is_awkward = |byte: &u8| byte.is_ascii_control() || br#""'\$*?["#.contains(byte);
    let program = &schedule.words[0];
    let needs_shell =
        program.to_str().is_none() || program.as_encoded_bytes().iter().any(is_awkward);
    let through_shell = ["/bin/sh", "-c", r#"exec "$0" "$@""#]
        .map(OsStr::new)
        .into_iter()
        .filter(|_| needs_shell);
    // Only a command line expands variables.
    let argument = |word| quote(word).replace('$', "$$");
    let words: Vec<_> = through_shell
        .chain(schedule.words.iter().map(AsRef::as_ref))
        .map(argument)
        .collect();
    let mut environment = String::new();
    for (variable, folder) in &schedule.folders {
        let assignment = [OsStr::new(variable), folder.as_ref()].join(OsStr::new("="));
        environment += &format!("Environment={}\n", quote(&assignment));
    }
    // Only the system's manager knows about the network, and it sets HOME only for a named user.
    let (network, user) = match manager {
        Manager::System => (
            "Wants=network-online.target\nAfter=network-online.target\n",
            "User=root\n",
        ),
        Manager::User => ("", ""),
    };
    format!(
        "{MARK}\n[Unit]\nDescription=Back up the profile {}\n{network}\n\
         [Service]\nType=oneshot\n{user}{environment}ExecStart={}\nNice=10\nIOSchedulingClass=best-effort\nIOSchedulingPriority=7\n",
        quote(schedule.profile.as_ref()),
        words.join(" "),
    )
}

pub fn timer(schedule: &Schedule) -> String {
    let calendar = schedule.at.strftime(match schedule.every {
        Period::Hourly => "*-*-* *:%M:00",
        Period::Daily => "*-*-* %H:%M:00",
        Period::Weekly => "Mon *-*-* %H:%M:00",
        Period::Monthly => "*-*-01 %H:%M:00",
    });
    format!(
        "{MARK}\n[Unit]\nDescription=Timer for the backup profile {}\n\n\
         [Timer]\nOnCalendar={calendar}\nPersistent=true\n\n[Install]\nWantedBy=timers.target\n",
        quote(schedule.profile.as_ref()),
    )
}

/// One word, safe from splitting and from the expansion of specifiers.
fn quote(word: &OsStr) -> String {
    // systemd reads the same C escapes that names are shown with.
    let escaped = backup::text::escape(word.as_encoded_bytes());
    format!("\"{}\"", escaped.replace('"', "\\\"").replace('%', "%%"))
}
