//! Just enough of a client to send any request, and to see whether the answer arrived whole.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

pub struct Response {
    pub status: u16,
    headers: Vec<String>,
    pub body: Vec<u8>,
    /// It had the promised length, or its final chunk.
    pub is_whole: bool,
}

impl Response {
    /// Empty if it is absent.
    pub fn header(&self, name: &str) -> &str {
        let mut fields = self.headers.iter().filter_map(|line| line.split_once(':'));
        fields
            .find(|(key, _)| key.eq_ignore_ascii_case(name))
            .map_or("", |(_, value)| value.trim())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}

fn line(reader: &mut impl BufRead) -> Option<String> {
    reader.lines().next()?.ok()
}

fn read_exactly(reader: &mut impl Read, length: usize, body: &mut Vec<u8>) -> bool {
    reader
        .take(length as u64)
        .read_to_end(body)
        .is_ok_and(|read| read == length)
}

/// `head` is the request line and any headers.
pub fn send(address: &str, head: &str, body: &str) -> Response {
    let mut socket = TcpStream::connect(address).unwrap();
    socket
        .set_read_timeout(Some(Duration::from_secs(120)))
        .unwrap();
    socket
        .write_all(format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes())
        .unwrap();
    let reader = &mut BufReader::new(socket);
    let status = line(reader)
        .unwrap()
        .split(' ')
        .nth(1)
        .unwrap()
        .parse()
        .unwrap();
    let headers = std::iter::from_fn(|| line(reader).filter(|line| !line.is_empty())).collect();
    let mut response = Response {
        status,
        headers,
        body: Vec::new(),
        is_whole: head.starts_with("HEAD"),
    };
    if response.is_whole {
        return response;
    }
    if let Ok(length) = response.header("content-length").parse() {
        response.is_whole = read_exactly(reader, length, &mut response.body);
        return response;
    }
    while let Some(length) = line(reader).and_then(|line| usize::from_str_radix(&line, 16).ok()) {
        response.is_whole = length == 0;
        if response.is_whole
            || !read_exactly(reader, length, &mut response.body)
            || line(reader).is_none()
        {
            break;
        }
    }
    response
}
