//! Results, messages and progress, for people or as JSON. It is also the observer that the library
//! reports to.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use backup::text::escape;
use backup::{Error, ErrorKind, Event, Observer, Result};
use clap::builder::styling::{AnsiColor, Style};
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::{Value, json};

use super::Table;
use super::progress::Progress;
use crate::exit::Exit;

/// The flags that say how much to print, and in what form.
#[derive(clap::Args, Clone, Copy, Default)]
pub struct Display {
    /// Print one JSON object a line, each with a "type"
    #[arg(long, global = true)]
    json: bool,
    /// Print no progress, notes or summaries
    #[arg(short, long, global = true, overrides_with = "verbose")]
    quiet: bool,
    /// Also name each file that is handled; twice for unchanged files too
    #[arg(short, long, global = true, action = clap::ArgAction::Count)]
    verbose: u8,
}

/// The program's standard output and standard error.
///
/// A command that only shows things uses the methods that return a result, and so stops when its
/// reader goes away. One that changes things uses those that cannot fail, and finishes its work
/// whoever is listening.
pub struct Output {
    display: Display,
    stdout: Mutex<BufWriter<Box<dyn Write + Send>>>,
    stdout_is_terminal: bool,
    colour: bool,
    progress: Option<Progress>,
    names_items: AtomicBool,
    cancel: Arc<AtomicBool>,
    stopped_by_closed_pipe: AtomicBool,
    write_error: OnceLock<Error>,
}

impl Output {
    pub fn new(display: &Display) -> Self {
        let fancy = io::stderr().is_terminal()
            && std::env::var_os("TERM").is_none_or(|term| term != "dumb");
        // The standard handle searches everything for line ends, which slows `cat` and `export`.
        let stdout: Box<dyn Write + Send> = match io::stdout().as_fd().try_clone_to_owned() {
            Ok(descriptor) => Box::new(File::from(descriptor)),
            Err(_) => Box::new(io::stdout()),
        };
        Self {
            display: *display,
            stdout: Mutex::new(BufWriter::with_capacity(64 << 10, stdout)),
            stdout_is_terminal: io::stdout().is_terminal(),
            colour: fancy && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()),
            progress: (fancy && !display.quiet && !display.json).then(Progress::default),
            names_items: AtomicBool::new(display.verbose > 0),
            cancel: Arc::default(),
            stopped_by_closed_pipe: AtomicBool::new(false),
            write_error: OnceLock::new(),
        }
    }

    /// For reporting arguments that could not be parsed.
    pub fn json_only() -> Self {
        Self::new(&Display {
            json: true,
            ..Display::default()
        })
    }

    pub fn is_json(&self) -> bool {
        self.display.json
    }

    pub fn is_quiet(&self) -> bool {
        self.display.quiet
    }

    pub fn is_verbose(&self) -> bool {
        self.display.verbose > 0
    }

    /// A dry run names each file as `--verbose` does, since that is its point.
    pub fn set_dry_run(&self, dry_run: bool) {
        self.names_items
            .fetch_or(dry_run && !self.display.quiet, Ordering::Relaxed);
    }

    /// Set when the user has asked to stop.
    pub fn cancel_flag(&self) -> &Arc<AtomicBool> {
        &self.cancel
    }

    /// Fails once the user has asked to stop.
    pub fn check_cancelled(&self) -> Result<()> {
        if self.cancelled() {
            Err(Error::new(ErrorKind::Interrupted, "interrupted"))
        } else {
            Ok(())
        }
    }

    /// One line of a listing, whatever the flags.
    pub fn line(&self, text: impl AsRef<str>) -> Result<()> {
        self.check_cancelled()?;
        self.write_line(text.as_ref())
            .map_err(|cause| cannot_write(self.note_closed_pipe(cause)))
    }

    /// One JSON object of a listing.
    pub fn record(&self, kind: &str, fields: impl Serialize) -> Result<()> {
        self.line(json_line(kind, fields))
    }

    pub fn table(&self, table: &Table) -> Result<()> {
        table.lines().try_for_each(|line| self.line(line))
    }

    /// Standard output, for content.
    pub fn raw(&self) -> impl Write + Send + '_ {
        Raw(self)
    }

    /// Tells what was done, to whoever is listening: [`emit`](Self::emit) and [`say`](Self::say)
    /// together.
    pub fn report(&self, kind: &str, fields: impl Serialize, text: impl AsRef<str>) {
        self.emit(kind, fields);
        self.say(text);
    }

    /// Like [`report`](Self::report), for what even `--quiet` must not hide.
    pub fn finding(&self, kind: &str, fields: impl Serialize, text: &str) {
        if self.display.json {
            self.emit(kind, fields)
        } else {
            self.result(text)
        }
    }

    /// The last thing that a command says: a `summary` that names the command, or `text`.
    pub fn summary(&self, command: &str, mut fields: Value, text: impl AsRef<str>) {
        fields["command"] = command.into();
        self.report("summary", fields, text);
    }

    /// Tells a script, under `--json`.
    pub fn emit(&self, kind: &str, fields: impl Serialize) {
        if self.display.json {
            self.result(&json_line(kind, fields));
        }
    }

    /// Tells a person, unless `--json` or `--quiet`.
    pub fn say(&self, text: impl AsRef<str>) {
        if !self.display.json && !self.display.quiet {
            self.result(text.as_ref());
        }
    }

    /// Prints at once, whatever the flags.
    pub fn result(&self, text: &str) {
        self.end_progress();
        self.tell(text);
        self.flush();
    }

    /// A remark beside the results.
    pub fn note(&self, text: impl AsRef<str>) {
        if !self.display.quiet {
            let text = text.as_ref();
            self.to_stderr(&if self.display.json {
                json_line("note", json!({"message": text}))
            } else {
                text.lines()
                    .map(without_controls)
                    .collect::<Vec<_>>()
                    .join("\n")
            });
        }
    }

    pub fn warn(&self, error: &Error) {
        self.problem("warning", error, json!({}));
    }

    /// Reports a failure, and gives the exit code that it calls for.
    pub fn fail(&self, error: &Error) -> Exit {
        // Ctrl-C reaches child processes too, and their deaths can surface first.
        self.error(
            &self
                .check_cancelled()
                .err()
                .unwrap_or_else(|| error.clone()),
        )
    }

    /// Like [`fail`](Self::fail), for a failure that must be told even after an interruption.
    pub fn error(&self, error: &Error) -> Exit {
        self.end_progress();
        let exit = Exit::from(error);
        self.problem("error", error, json!({"code": exit as u8}));
        exit
    }

    /// Ends the output, and gives the program's exit code.
    pub fn finish(&self, result: Result<Exit>) -> Exit {
        self.end_progress();
        self.flush();
        match (result, self.write_error.get()) {
            (Err(_), _) if self.stopped_by_closed_pipe.load(Ordering::Relaxed) => Exit::Done,
            (Err(error), _) => self.fail(&error),
            (Ok(Exit::Done), Some(error)) => self.fail(error),
            (Ok(exit), _) => exit,
        }
    }

    /// Takes the progress bar off the screen.
    pub fn end_progress(&self) {
        if let Some(progress) = &self.progress {
            progress.clear();
        }
    }

    /// Sends on what is buffered, for a reader that is waiting.
    pub fn flush(&self) {
        self.remember_failure(self.stdout.lock().flush());
    }

    fn tell(&self, text: &str) {
        self.remember_failure(self.write_line(text));
    }

    fn remember_failure(&self, result: io::Result<()>) {
        if let Some(cause) = result
            .err()
            .filter(|cause| cause.kind() != io::ErrorKind::BrokenPipe)
        {
            self.write_error.get_or_init(|| cannot_write(cause));
        }
    }

    fn note_closed_pipe(&self, cause: io::Error) -> io::Error {
        self.stopped_by_closed_pipe
            .fetch_or(cause.kind() == io::ErrorKind::BrokenPipe, Ordering::Relaxed);
        cause
    }

    fn write_line(&self, text: &str) -> io::Result<()> {
        if !self.stdout_is_terminal {
            return writeln!(self.stdout.lock(), "{text}");
        }
        self.without_bar(|| {
            let mut stdout = self.stdout.lock();
            writeln!(stdout, "{text}").and_then(|()| stdout.flush())
        })
    }

    fn problem(&self, kind: &str, error: &Error, mut fields: Value) {
        if self.display.json {
            fields["message"] = error.to_string().into();
            fields["hint"] = super::remedy::hint(error).into();
            return self.to_stderr(&json_line(kind, fields));
        }
        let colour = if kind == "error" {
            AnsiColor::Red
        } else {
            AnsiColor::Yellow
        };
        let mut text = self.labelled(kind, colour, &error.to_string());
        if let Some(hint) = &super::remedy::hint(error) {
            text = format!("{text}\n{}", self.labelled("hint", AnsiColor::Cyan, hint));
        }
        self.to_stderr(&text);
    }

    fn labelled(&self, label: &str, colour: AnsiColor, message: &str) -> String {
        let style = if self.colour {
            colour.on_default().bold()
        } else {
            Style::new()
        };
        format!("{style}{label}:{style:#} {}", without_controls(message))
    }

    fn to_stderr(&self, text: &str) {
        // Both streams may lead to one log, which should read in order. But a thread that is stuck
        // on a full pipe must not hold up one that has been told to stop.
        let stdout = if self.cancelled() {
            self.stdout.try_lock()
        } else {
            Some(self.stdout.lock())
        };
        self.remember_failure(stdout.map_or(Ok(()), |mut stdout| stdout.flush()));
        // There is nowhere left to report a failure of standard error.
        let _ = self.without_bar(|| io::stderr().write_all(format!("{text}\n").as_bytes()));
    }

    fn without_bar<T>(&self, print: impl FnOnce() -> T) -> T {
        match &self.progress {
            Some(progress) => progress.suspend(print),
            None => print(),
        }
    }
}

impl Observer for Output {
    fn event(&self, event: Event<'_>) {
        match (event, &self.progress) {
            (Event::Stage(name), Some(progress)) => progress.begin(name),
            (Event::Total(work), Some(progress)) => progress.set_total(work),
            (Event::Advance(work), Some(progress)) => progress.advance(work),
            (
                Event::Item {
                    action: "unchanged",
                    ..
                },
                _,
            ) if self.display.verbose < 2 => {}
            (Event::Item { path, action, .. }, _) if self.names_items.load(Ordering::Relaxed) => {
                self.tell(&match self.display.json {
                    true => json_line("item", json!({"action": action, "path": escape(path)})),
                    false => format!("{action:<9} {}", escape(path)),
                });
            }
            (Event::Skipped { path, error, .. }, _) if self.display.json => {
                self.problem("skipped", error, json!({"path": escape(path)}));
            }
            (Event::Skipped { path, error, .. }, _) => {
                let path = escape(path);
                self.warn(&if error.to_string().contains(&path) {
                    error.clone()
                } else {
                    error.clone().context(path)
                });
            }
            (Event::Warning(error), _) => self.warn(error),
            _ => {}
        }
    }

    fn cancelled(&self) -> bool {
        self.cancel.load(Ordering::Relaxed)
    }

    fn wants_totals(&self) -> bool {
        self.progress.is_some()
    }
}

struct Raw<'a>(&'a Output);

impl Write for Raw<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0
            .stdout
            .lock()
            .write(bytes)
            .map_err(|cause| self.0.note_closed_pipe(cause))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0
            .stdout
            .lock()
            .flush()
            .map_err(|cause| self.0.note_closed_pipe(cause))
    }
}

/// Names arrive escaped, but a message may also quote a server or another program.
fn without_controls(message: &str) -> String {
    message.replace(char::is_control, " ")
}

fn cannot_write(cause: io::Error) -> Error {
    Error::io("cannot write to standard output", cause)
}

fn json_line(kind: &str, fields: impl Serialize) -> String {
    #[derive(Serialize)]
    struct Line<'a, T> {
        r#type: &'a str,
        #[serde(flatten)]
        fields: T,
    }
    serde_json::to_string(&Line {
        r#type: kind,
        fields,
    })
    .expect("records are objects with text keys")
}
