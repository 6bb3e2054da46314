//! A Bitcoin peer on regtest that says it has every block, and sends them honestly or not.

use std::collections::HashMap;
use std::io::{self, BufReader, Write as _};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::consensus::{Decodable as _, deserialize, serialize};
use bitcoin::p2p::message::{NetworkMessage, RawNetworkMessage};
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::p2p::{Address, Magic, ServiceFlags};
use bitcoin::{Block, BlockHash};
use bridge_bitcoin::stand_in::StandInChain;
use serde_json::json;
use tfr::Height;

use crate::core::Core;
use crate::relay::Server;

/// What it does when it is asked for a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conduct {
    Honest,
    StripsWitnesses,
    SendsAnotherBlock,
    /// Under the right header.
    ChangesAnAmount,
    /// And then hangs up.
    SendsHalf,
    /// And then keeps the connection open.
    StallsHalfway,
    SendsNothing,
    /// A byte now and then, for ever.
    Trickles,
    /// It says so in its handshake.
    IsPruned,
}

impl Conduct {
    pub const BAD: [Self; 8] = [
        Self::StripsWitnesses,
        Self::SendsAnotherBlock,
        Self::ChangesAnAmount,
        Self::SendsHalf,
        Self::StallsHalfway,
        Self::SendsNothing,
        Self::Trickles,
        Self::IsPruned,
    ];
}

/// A chain's blocks, to share among peers.
#[derive(Clone)]
pub struct Blocks(Arc<HashMap<BlockHash, Block>>);

impl FromIterator<Block> for Blocks {
    fn from_iter<I: IntoIterator<Item = Block>>(blocks: I) -> Self {
        Self(Arc::new(blocks.into_iter().map(|block| (block.block_hash(), block)).collect()))
    }
}

impl Blocks {
    pub fn of_chain(chain: &StandInChain) -> Self {
        (0..=chain.height().0).map(|height| deserialize(&chain.block(Height(height))).expect("a sound block")).collect()
    }

    pub fn of_core(core: &Core) -> Self {
        let block = |height| {
            let hex = core.call("getblock", json!([core.call("getblockhash", json!([height])).ok()?, 0])).ok()?;
            deserialize_hex(hex.as_str()?).ok()
        };
        (0..=core.height()).map(|height| block(height).expect("an archival node has every block")).collect()
    }
}

/// It stops when dropped.
pub struct ArchivalPeer {
    server: Server,
    asked: Arc<AtomicU64>,
}

fn framed(message: NetworkMessage) -> Vec<u8> {
    serialize(&RawNetworkMessage::new(Magic::REGTEST, message))
}

impl ArchivalPeer {
    pub fn start(blocks: &Blocks, conduct: Conduct) -> Self {
        let (blocks, asked) = (blocks.clone(), Arc::<AtomicU64>::default());
        let count = asked.clone();
        Self { server: Server::start(move |stream| converse(stream, &blocks, conduct, &count)), asked }
    }

    pub fn address(&self) -> String {
        self.server.address.to_string()
    }

    pub fn connections(&self) -> usize {
        self.server.connections()
    }

    /// How many blocks it has been asked for.
    pub fn asked(&self) -> u64 {
        self.asked.load(Ordering::Relaxed)
    }
}

fn converse(mut stream: TcpStream, blocks: &Blocks, conduct: Conduct, asked: &AtomicU64) -> io::Result<()> {
    let mut reader = BufReader::new(stream.try_clone()?);
    loop {
        let message =
            RawNetworkMessage::consensus_decode(bitcoin::io::from_std_mut(&mut reader)).map_err(io::Error::other)?;
        match message.into_payload() {
            NetworkMessage::Version(theirs) if theirs.relay => {
                return Err(io::Error::other("it asks for transactions"));
            }
            NetworkMessage::Version(_) => {
                let depth =
                    if conduct == Conduct::IsPruned { ServiceFlags::NETWORK_LIMITED } else { ServiceFlags::NETWORK };
                let (services, nobody) = (depth | ServiceFlags::WITNESS, Address::new(&stream.local_addr()?, depth));
                let version = VersionMessage::new(services, 0, nobody.clone(), nobody, 1, "/test/".to_owned(), 0);
                for message in [NetworkMessage::Version(version), NetworkMessage::Verack, NetworkMessage::Ping(7)] {
                    stream.write_all(&framed(message))?;
                }
            }
            NetworkMessage::GetData(items) => {
                for item in items {
                    asked.fetch_add(1, Ordering::Relaxed);
                    if let Inventory::WitnessBlock(hash) = item
                        && let Some(block) = blocks.0.get(&hash)
                    {
                        send(&mut stream, block.clone(), blocks, conduct)?;
                    }
                }
            }
            _ => {}
        }
    }
}

fn send(stream: &mut TcpStream, mut block: Block, blocks: &Blocks, conduct: Conduct) -> io::Result<()> {
    match conduct {
        Conduct::StripsWitnesses => {
            block.txdata.iter_mut().flat_map(|tx| &mut tx.input).for_each(|it| it.witness.clear())
        }
        Conduct::SendsAnotherBlock => {
            block = blocks.0.values().max_by_key(|it| it.header.time).cloned().unwrap_or(block)
        }
        Conduct::ChangesAnAmount => block.txdata[0].output[0].value += bitcoin::Amount::ONE_SAT,
        _ => {}
    }
    let message = framed(NetworkMessage::Block(block));
    match conduct {
        Conduct::SendsNothing => Ok(()),
        Conduct::SendsHalf => {
            stream.write_all(&message[..message.len() / 2]).and(Err(io::ErrorKind::BrokenPipe.into()))
        }
        Conduct::StallsHalfway => {
            stream.write_all(&message[..message.len() / 2])?;
            io::copy(stream, &mut io::sink()).map(drop)
        }
        Conduct::Trickles => message.chunks(1).try_for_each(|byte| {
            std::thread::sleep(Duration::from_millis(100));
            stream.write_all(byte)
        }),
        _ => stream.write_all(&message),
    }
}
