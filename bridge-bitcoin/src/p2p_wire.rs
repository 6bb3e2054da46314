//! Messages of Bitcoin's P2P protocol, version 1.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use bitcoin::consensus::{deserialize_partial, serialize};
use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::p2p::{Address, ServiceFlags};
use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use crate::wire::{Cursor, Hash, Malformed, sha256d, write_count};

/// Core's own limits.
const MAX_PAYLOAD_LEN: u32 = 4_000_000;
const MAX_INVENTORY_ITEMS: usize = 50_000;
/// How long one message may take to cross, once it has begun. A syncing node stops reading while it is busy.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(300);

pub(crate) type Magic = [u8; 4];

pub(crate) struct Message {
    command: [u8; 12],
    checksum: [u8; 4],
    pub payload: Bytes,
}

fn checksum(payload: &[u8]) -> [u8; 4] {
    *sha256d(&[payload]).first_chunk().expect("a hash is longer than a checksum")
}

pub(crate) fn invalid(reason: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, reason.to_string())
}

fn is_named(command: &[u8; 12], name: &str) -> bool {
    command.strip_prefix(name.as_bytes()).is_some_and(|padding| padding.iter().all(|byte| *byte == 0))
}

/// What comes before a payload.
pub(crate) struct Head {
    command: [u8; 12],
    checksum: [u8; 4],
    pub len: usize,
}

impl Head {
    pub(crate) async fn read(source: &mut (impl AsyncRead + Unpin), magic: Magic) -> io::Result<Self> {
        let mut start = [0; 4];
        source.read_exact(&mut start).await?;
        if start != magic {
            return Err(invalid("another network's magic, or the encrypted transport"));
        }
        let rest = async {
            let (mut command, mut checksum) = ([0; 12], [0; 4]);
            source.read_exact(&mut command).await?;
            let len = source.read_u32_le().await?;
            if len > MAX_PAYLOAD_LEN {
                return Err(invalid("a message over 4 MB"));
            }
            source.read_exact(&mut checksum).await?;
            Ok(Self { command, checksum, len: len as usize })
        };
        timeout(MESSAGE_TIMEOUT, rest).await?
    }

    pub(crate) fn is_of(&self, name: &str) -> bool {
        is_named(&self.command, name)
    }

    pub(crate) fn with(self, payload: Vec<u8>) -> Message {
        Message { command: self.command, checksum: self.checksum, payload: payload.into() }
    }
}

/// The first protocol version with which Core is offered `sendaddrv2`.
pub(crate) const PROTOCOL_VERSION: u32 = 70_016;

/// A `version` that offers nothing, asks for no transactions, and gives no address of its own.
pub(crate) fn bare_version(to: Option<SocketAddr>, nonce: u64, program: &str) -> Message {
    let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs() as i64);
    let nobody = SocketAddr::from(([0; 4], 0));
    let [receiver, sender] = [to.unwrap_or(nobody), nobody].map(|address| Address::new(&address, ServiceFlags::NONE));
    let agent = format!("/{program}:{}/", env!("CARGO_PKG_VERSION"));
    let mut version = VersionMessage::new(ServiceFlags::NONE, now, receiver, sender, nonce, agent, 0);
    version.version = PROTOCOL_VERSION;
    Message::new("version", serialize(&version))
}

pub(crate) fn parse_version(payload: &[u8]) -> io::Result<VersionMessage> {
    // Peers may leave out the last field, which says whether they want transactions.
    Ok(deserialize_partial(&[payload, &[1]].concat()).map_err(invalid)?.0)
}

impl Message {
    pub(crate) fn new(name: &str, payload: impl Into<Bytes>) -> Self {
        let (mut command, payload) = ([0; 12], payload.into());
        command[..name.len()].copy_from_slice(name.as_bytes());
        Self { command, checksum: checksum(&payload), payload }
    }

    /// Whether it is an intact message named `name`. A damaged one is relayed, so its receiver decides.
    pub(crate) fn is(&self, name: &str) -> bool {
        is_named(&self.command, name) && self.checksum == checksum(&self.payload)
    }

    /// Fails at the first four bytes if they are not `magic`, so a client that opens with version 2 falls back at once.
    pub(crate) async fn read(source: &mut (impl AsyncRead + Unpin), magic: Magic) -> io::Result<Self> {
        let head = Head::read(source, magic).await?;
        let mut payload = Vec::new();
        if timeout(MESSAGE_TIMEOUT, source.take(head.len as u64).read_to_end(&mut payload)).await?? < head.len {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(head.with(payload))
    }

    pub(crate) async fn write(&self, sink: &mut (impl AsyncWrite + Unpin), magic: Magic) -> io::Result<()> {
        let header = [&magic[..], &self.command, &(self.payload.len() as u32).to_le_bytes(), &self.checksum].concat();
        timeout(MESSAGE_TIMEOUT, sink.write_all_buf(&mut bytes::Buf::chain(&header[..], &self.payload[..]))).await?
    }
}

/// An entry of `inv` or `getdata`.
#[derive(Clone, Copy)]
pub(crate) struct Item {
    pub kind: u32,
    pub hash: Hash,
}

impl Item {
    pub(crate) const BLOCK: u32 = 2;
    pub(crate) const FILTERED_BLOCK: u32 = 3;
    const COMPACT_BLOCK: u32 = 4;
    pub(crate) const WITNESS_BLOCK: u32 = 1 << 30 | Self::BLOCK;

    /// A request for a compact block may be met with the whole one (BIP 152).
    pub(crate) fn is_block(&self) -> bool {
        [Self::BLOCK, Self::COMPACT_BLOCK, Self::WITNESS_BLOCK].contains(&self.kind)
    }

    pub(crate) fn parse_list(payload: &[u8]) -> io::Result<Vec<Self>> {
        let mut cursor = Cursor(payload);
        let count = cursor.count().map_err(invalid)?;
        if count > MAX_INVENTORY_ITEMS {
            return Err(invalid("a list of over 50,000 items"));
        }
        let item = |_| Ok(Self { kind: u32::from_le_bytes(*cursor.array()?), hash: *cursor.array()? });
        (0..count).map(item).collect::<Result<_, Malformed>>().map_err(invalid)
    }

    pub(crate) fn list(name: &str, items: &[Self]) -> Message {
        let mut payload = Vec::with_capacity(36 * items.len() + 3);
        write_count(&mut payload, items.len());
        for item in items {
            payload.extend_from_slice(&item.kind.to_le_bytes());
            payload.extend_from_slice(&item.hash);
        }
        Message::new(name, payload)
    }
}
