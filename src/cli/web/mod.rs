//! `backup web`: pages made on the server, which work without scripts and load nothing from
//! elsewhere.
//!
//! `server` speaks HTTP, `gate` decides who is answered, and `site` leads to `pages` and
//! `download`, which are ordinary blocking code.
//!
//! It may use the library, `context`, `settings` and `terminal`, and no command.

mod download;
mod gate;
mod link;
mod pages;
mod reply;
mod server;
mod site;
mod view;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use backup::{Error, Event, Observer, Result};
use serde_json::json;

use crate::context::Context;
use crate::terminal::Output;
use gate::Gate;
use site::Site;

/// Passes on problems, but not the progress of requests that come and go side by side.
struct ProblemsOnly(Arc<Output>);

impl Observer for ProblemsOnly {
    fn event(&self, event: Event<'_>) {
        if matches!(event, Event::Skipped { .. } | Event::Warning(_)) {
            self.0.event(event);
        }
    }

    fn cancelled(&self) -> bool {
        self.0.cancelled()
    }
}

/// Serves until the user asks to stop.
pub fn serve(address: SocketAddr, context: &Context) -> Result<()> {
    let (out, mut opener) = (&context.out, context.opener()?);
    opener.options.observer = Arc::new(ProblemsOnly(out.clone()));
    let site = Site::new(opener.open()?)?;
    let cannot_listen = |cause| {
        Error::io(format!("cannot listen on {address}"), cause)
            .with_hint("choose another port with --listen")
    };
    let listener = TcpListener::bind(address).map_err(cannot_listen)?;
    let gate = Gate::new(listener.local_addr().map_err(cannot_listen)?)?;
    out.finding("listening", json!({"url": gate.url()}), &gate.url());
    out.note(
        "Open that address in a browser. Whoever has it can read every snapshot. Ctrl-C stops.",
    );
    server::run(listener, gate, site, out.clone())
}
