//! One conversation with one peer: `version`, `verack`, `getaddr`, and the `addr` or `addrv2` that comes back.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bitcoin::consensus::deserialize;
use bitcoin::p2p::Address;
use bitcoin::p2p::address::AddrV2Message;
use bitcoin::p2p::message_network::VersionMessage;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use crate::p2p_wire::{Magic, Message, PROTOCOL_VERSION, bare_version, invalid, parse_version};

/// Core's limit for one message, and the most that it sends for one `getaddr`.
const ADDRESSES_PER_MESSAGE: usize = 1_000;
/// All that a peer may send in one visit.
const MAX_BYTES: u64 = 1 << 20;
/// After a list of addresses, the wait for more.
const LINGER: Duration = Duration::from_millis(250);
const MAX_AGENT_LEN: usize = 100;

/// How a visit went.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    /// It completed the handshake.
    Answered { agent: String, services: u64, height: i32 },
    /// No connection came about.
    Unreachable,
    /// It took the connection, but did not complete the handshake.
    Silent,
    /// It broke the protocol, or is on another network. What it said is ignored.
    Malformed,
}

/// How the visit went, and the addresses that the peer named.
pub(super) async fn visit(address: SocketAddr, magic: Magic, timeout: Duration) -> (Outcome, Vec<SocketAddr>) {
    let deadline = Instant::now() + timeout.min(Duration::from_secs(3600));
    let Ok(Ok(stream)) = timeout_at(deadline, TcpStream::connect(address)).await else {
        return (Outcome::Unreachable, Vec::new());
    };
    let mut talk = Talk { address, magic, deadline, version: None, has_shaken_hands: false, heard: Vec::new() };
    let ended = timeout_at(deadline, talk.converse(stream)).await;
    match talk.version {
        _ if matches!(ended, Ok(Err(error)) if error.kind() == io::ErrorKind::InvalidData) => {
            (Outcome::Malformed, Vec::new())
        }
        Some(version) if talk.has_shaken_hands => {
            let agent = version.user_agent.chars().filter(|c| !c.is_control()).take(MAX_AGENT_LEN).collect();
            (Outcome::Answered { agent, services: version.services.to_u64(), height: version.start_height }, talk.heard)
        }
        _ => (Outcome::Silent, Vec::new()),
    }
}

struct Talk {
    address: SocketAddr,
    magic: Magic,
    deadline: Instant,
    version: Option<VersionMessage>,
    has_shaken_hands: bool,
    heard: Vec<SocketAddr>,
}

impl Talk {
    async fn converse(&mut self, mut stream: TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let (reader, mut writer) = stream.split();
        let mut reader = BufReader::new(reader).take(MAX_BYTES);
        version(self.address).write(&mut writer, self.magic).await?;
        while self.heard.len() < ADDRESSES_PER_MESSAGE {
            let message = timeout_at(self.deadline, Message::read(&mut reader, self.magic)).await??;
            for reply in self.hear(&message)? {
                reply.write(&mut writer, self.magic).await?;
            }
        }
        Ok(())
    }

    /// What to answer.
    fn hear(&mut self, message: &Message) -> io::Result<Vec<Message>> {
        let bare = |name| Message::new(name, Vec::new());
        let payload = &message.payload[..];
        if self.version.is_none() && message.is("version") {
            let version = parse_version(payload)?;
            let offers_v2 = version.version >= PROTOCOL_VERSION;
            self.version = Some(version);
            return Ok(offers_v2.then(|| bare("sendaddrv2")).into_iter().chain([bare("verack")]).collect());
        }
        if self.version.is_some() && !self.has_shaken_hands && message.is("verack") {
            self.has_shaken_hands = true;
            return Ok(vec![bare("getaddr")]);
        }
        if message.is("ping") && payload.len() == 8 {
            return Ok(vec![Message::new("pong", message.payload.clone())]);
        }
        if message.is("addr") {
            let list: Vec<(u32, Address)> = deserialize(payload).map_err(invalid)?;
            self.note(list.iter().map(|(_, address)| address.socket_addr().ok()))?;
        } else if message.is("addrv2") {
            let list: Vec<AddrV2Message> = deserialize(payload).map_err(invalid)?;
            self.note(list.iter().map(|address| address.socket_addr().ok()))?;
        }
        Ok(Vec::new())
    }

    /// `None` stands for a Tor or I2P address.
    fn note(&mut self, list: impl ExactSizeIterator<Item = Option<SocketAddr>>) -> io::Result<()> {
        match list.len() {
            len if len > ADDRESSES_PER_MESSAGE => return Err(invalid("a list of over 1,000 addresses")),
            // A single address is a peer announcing itself or passing one on, and the answer is still to come.
            1 => {}
            _ => self.deadline = self.deadline.min(Instant::now() + LINGER),
        }
        self.heard.extend(list.flatten().filter(|&address| address != self.address));
        Ok(())
    }
}

pub(super) fn version(to: SocketAddr) -> Message {
    bare_version(Some(to), rand::random(), "gcblock-crawl")
}

#[cfg(fuzzing)]
pub(crate) fn fuzz(payload: &[u8]) {
    let (address, magic, deadline) = (([127, 0, 0, 1], 1).into(), Magic::default(), Instant::now());
    let mut talk = Talk { address, magic, deadline, version: None, has_shaken_hands: false, heard: Vec::new() };
    for name in ["version", "ping", "addr", "addrv2"] {
        talk.hear(&Message::new(name, payload.to_vec())).ok();
    }
}
