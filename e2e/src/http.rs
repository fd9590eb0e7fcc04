//! As much HTTP as it takes to ask a program on loopback.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use crate::PATIENCE;

/// `request` is the method and the path. Returns the status and the body.
pub fn http(port: u16, host: &str, request: &str, body: &str) -> io::Result<(u16, String)> {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let head =
        format!("{request} HTTP/1.1\r\nHost: {host}:{port}\r\nContent-Length: {}", body.len());
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes())?;

    let mut input = BufReader::new(stream);
    let lines = input.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let head = Vec::from_iter(lines.map(|line| line.to_lowercase()));
    let status = head.first().and_then(|line| line.split(' ').nth(1)?.parse().ok());
    let length =
        head.iter().find_map(|line| line.strip_prefix("content-length:")?.trim().parse().ok());
    let mut body = String::new();
    input.take(length.unwrap_or(0)).read_to_string(&mut body)?;
    Ok((status.ok_or(io::ErrorKind::InvalidData)?, body))
}
