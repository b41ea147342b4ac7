//! `backup web`

use std::net::{Ipv4Addr, SocketAddr};

use backup::Result;

use crate::context::Context;
use crate::exit::Exit;

/// Browse, search and download snapshots in a web browser
///
/// Prints an address to open, and serves it until Ctrl-C. Only this machine can reach it, only with
/// the secret token in that address, and nothing can be changed through it.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup web
  backup web --listen 127.0.0.1:8080    # from elsewhere: ssh -L 8080:127.0.0.1:8080 HOST")]
pub struct Args {
    /// A loopback address and port, or only a port; 0 picks a free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:0", value_parser = loopback)]
    listen: SocketAddr,
}

fn loopback(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text
        .strip_prefix("localhost:")
        .or(text.strip_prefix(':'))
        .unwrap_or(text);
    match port
        .parse::<u16>()
        .map(|port| (Ipv4Addr::LOCALHOST, port).into())
        .or(text.parse::<SocketAddr>())
    {
        Ok(address) if address.ip().is_loopback() => Ok(address),
        Ok(_) => Err(
            "the pages are not encrypted, so only loopback is allowed; forward the port with \
             `ssh -L`",
        ),
        Err(_) => Err("write it as 127.0.0.1:8080, [::1]:8080 or 8080"),
    }
}

#[cfg(feature = "web")]
pub fn run(args: Args, context: &Context) -> Result<Exit> {
    crate::web::serve(args.listen, context).map(|()| Exit::Interrupted)
}

#[cfg(not(feature = "web"))]
pub fn run(_: Args, _: &Context) -> Result<Exit> {
    Err(backup::Error::new(
        backup::ErrorKind::Unsupported,
        "this build has no web server",
    )
    .with_hint("build it with the cargo feature `web`"))
}

#[cfg(test)]
mod tests {
    use super::loopback;

    #[test]
    fn only_loopback_addresses_parse() {
        for text in ["8080", ":8080", "localhost:8080", "127.0.0.1:8080"] {
            assert_eq!(loopback(text).unwrap().to_string(), "127.0.0.1:8080");
        }
        assert!(loopback("[::1]:0").unwrap().is_ipv6());
        for text in ["0.0.0.0:80", "[::]:80", "192.0.2.1:80"] {
            assert!(loopback(text).unwrap_err().contains("only loopback"));
        }
        assert!(loopback("127.0.0.1").unwrap_err().contains("write it as"));
    }
}
