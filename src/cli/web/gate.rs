//! Who is answered. The token keeps out other users and programs of this machine, and the check of
//! `Host` keeps out web sites that point a name of their own at it.
//!
//! The token starts every path. A cookie would be sent to every other port of this machine too.

use std::net::SocketAddr;

use backup::{Error, ErrorKind, Result};
use hyper::header::{ALLOW, HOST, LOCATION};
use hyper::{Method, Request, StatusCode};
use ring::rand::{SecureRandom, SystemRandom};

use super::reply::Reply;

pub struct Gate {
    address: SocketAddr,
    token: String,
}

impl Gate {
    pub fn new(address: SocketAddr) -> Result<Self> {
        let mut secret = [0; 16];
        let filled = SystemRandom::new().fill(&mut secret);
        filled.map_err(|_| Error::new(ErrorKind::Other, "the system gives no random numbers"))?;
        Ok(Self {
            address,
            token: hex::encode(secret),
        })
    }

    pub fn url(&self) -> String {
        format!("http://{}/{}/", self.address, self.token)
    }

    fn is_own_name(&self, host: &[u8]) -> bool {
        [
            self.address.to_string(),
            format!("localhost:{}", self.address.port()),
        ]
        .iter()
        .any(|own| {
            let without_default_port = own.strip_suffix(":80").unwrap_or(own);
            [own, without_default_port]
                .iter()
                .any(|own| host.eq_ignore_ascii_case(own.as_bytes()))
        })
    }

    /// The rest of the path after the token, or the answer that turns the request away.
    pub fn admit<B>(&self, request: &Request<B>) -> Result<String, Box<Reply>> {
        let hosts: Vec<_> = request.headers().get_all(HOST).iter().collect();
        let is_for_us = matches!(hosts[..], [host] if self.is_own_name(host.as_bytes()))
            && request
                .uri()
                .authority()
                .is_none_or(|host| self.is_own_name(host.as_str().as_bytes()));
        let path = request.uri().path().strip_prefix('/').unwrap_or_default();
        let (token, route) = path
            .split_once('/')
            .map_or((path, None), |(token, route)| (token, Some(route)));
        // These hashes compare in constant time.
        let has_token = blake3::hash(token.as_bytes()) == blake3::hash(self.token.as_bytes());
        Err(Box::new(match route {
            _ if !is_for_us || !has_token => Reply::plain(
                StatusCode::FORBIDDEN,
                "Open the whole address that `backup web` printed. It changes each run.",
            ),
            _ if ![Method::GET, Method::HEAD].contains(request.method()) => Reply::plain(
                StatusCode::METHOD_NOT_ALLOWED,
                "Nothing can be changed here.",
            )
            .with(ALLOW, "GET, HEAD"),
            None => Reply::plain(StatusCode::TEMPORARY_REDIRECT, "")
                .with(LOCATION, &format!("/{token}/")),
            Some(route) => return Ok(route.to_owned()),
        }))
    }
}
