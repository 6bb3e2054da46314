//! Times calls over one lasting connection, the same way for Core and for the gateway.

use std::io::{BufRead as _, BufReader, Read as _, Write as _};
use std::net::{SocketAddr, TcpStream};

use gcblock_tests::sidecar::Sidecar;
use serde_json::{Value, json};

use crate::meter::timed;

pub(crate) struct Client {
    stream: BufReader<TcpStream>,
    login: String,
    reply: Vec<u8>,
}

impl Client {
    pub(crate) fn new(address: SocketAddr, cookie: &str) -> Self {
        let stream = TcpStream::connect(address).expect("it listens");
        stream.set_nodelay(true).expect("a TCP socket");
        Self {
            stream: BufReader::new(stream),
            login: data_encoding::BASE64.encode(cookie.as_bytes()),
            reply: Vec::new(),
        }
    }

    pub(crate) fn of_gateway(sidecar: &Sidecar, cookie: &str) -> Self {
        let address = serde_json::from_value(sidecar.status()["listeners"]["rpc"].take());
        Self::new(address.expect("it has a gateway"), cookie)
    }

    /// The seconds until the last byte of `getblock HASH 0`. Decoding it is not counted.
    pub(crate) fn time_getblock(&mut self, hash: &str) -> f64 {
        self.time("getblock", json!([hash, 0]))
    }

    pub(crate) fn reply(&self) -> &[u8] {
        &self.reply
    }

    pub(crate) fn time(&mut self, method: &str, params: Value) -> f64 {
        let body = json!({ "id": 1, "method": method, "params": params }).to_string();
        let head = format!("Host: localhost\r\nAuthorization: Basic {}\r\nContent-Length: {}", self.login, body.len());
        let request = format!("POST / HTTP/1.1\r\n{head}\r\n\r\n{body}");
        let (outcome, seconds) = timed(|| self.exchange(&request));
        outcome.expect("it answers");
        seconds
    }

    fn exchange(&mut self, request: &str) -> std::io::Result<()> {
        self.stream.get_mut().write_all(request.as_bytes())?;
        let mut head = String::new();
        while self.stream.read_line(&mut head)? > "\r\n".len() {}
        let head = head.to_lowercase();
        let len = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        self.reply.resize(len.ok_or(std::io::ErrorKind::InvalidData)?, 0);
        self.stream.read_exact(&mut self.reply)
    }

    /// The hex digits of the last reply. Panics if it was an error.
    pub(crate) fn block_hex(&self) -> &[u8] {
        let rest = self.reply.strip_prefix(br#"{"result":""#);
        let hex = rest.and_then(|rest| rest.strip_suffix(b"\",\"error\":null,\"id\":1}\n"));
        hex.unwrap_or_else(|| panic!("getblock failed: {:.300}", String::from_utf8_lossy(&self.reply)))
    }
}
