//! Crawls of mock peers, all on loopback and confined to it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use bitcoin::consensus::serialize;
use bitcoin::p2p::address::{AddrV2, AddrV2Message};
use bitcoin::p2p::{Address, ServiceFlags};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;
use crate::p2p_wire::Message;

const MAGIC: Magic = [0xfa, 0xbf, 0xb5, 0xda];

#[derive(Clone, Copy, PartialEq)]
enum Manner {
    Addr,
    AddrV2,
    HangsUp,
    Mute,
    Garbage,
    Oversized,
    BrokenList,
}

fn manner(peer: usize) -> Manner {
    match peer % 50 {
        7 => Manner::HangsUp,
        17 => Manner::Garbage,
        27 => Manner::Oversized,
        37 => Manner::BrokenList,
        _ if peer.is_multiple_of(2) => Manner::Addr,
        _ => Manner::AddrV2,
    }
}

/// Peers that each name three others. They count the connections made to them.
struct Mock {
    addresses: Vec<SocketAddr>,
    connections: Arc<AtomicUsize>,
}

fn neighbours(peer: usize, peers: usize) -> [usize; 3] {
    [1, 2, 31].map(|step| (peer + step) % peers)
}

impl Mock {
    async fn start(peers: usize, manner: fn(usize) -> Manner) -> Self {
        let mut listeners = Vec::new();
        for _ in 0..peers {
            listeners.push(TcpListener::bind("127.0.0.1:0").await.unwrap());
        }
        let addresses: Vec<SocketAddr> = listeners.iter().map(|listener| listener.local_addr().unwrap()).collect();
        let connections = Arc::new(AtomicUsize::new(0));
        for (peer, listener) in listeners.into_iter().enumerate() {
            let (named, connections) = (neighbours(peer, peers).map(|other| addresses[other]), connections.clone());
            tokio::spawn(async move {
                while let Ok((stream, _)) = listener.accept().await {
                    connections.fetch_add(1, SeqCst);
                    behave(stream, manner(peer), named).await.ok();
                }
            });
        }
        Self { addresses, connections }
    }
}

async fn behave(mut stream: TcpStream, manner: Manner, named: [SocketAddr; 3]) -> std::io::Result<()> {
    assert!(Message::read(&mut stream, MAGIC).await?.is("version"));
    match manner {
        Manner::HangsUp => return Ok(()),
        Manner::Mute => {}
        Manner::Garbage => stream.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").await?,
        Manner::Oversized => stream.write_all(&[&MAGIC[..], b"version\0\0\0\0\0", &[0xff; 8]].concat()).await?,
        Manner::Addr | Manner::AddrV2 | Manner::BrokenList => {
            for message in
                [visit::version(stream.peer_addr()?), Message::new("verack", vec![]), Message::new("ping", vec![7; 8])]
            {
                message.write(&mut stream, MAGIC).await?;
            }
            for expected in ["sendaddrv2", "verack", "getaddr", "pong"] {
                assert!(Message::read(&mut stream, MAGIC).await?.is(expected));
            }
            let entry = |addr, port| AddrV2Message { time: 1, services: ServiceFlags::NETWORK, addr, port };
            let mut v2 = named.map(|address| entry(AddrV2::Ipv4([127, 0, 0, 1].into()), address.port())).to_vec();
            v2.push(entry(AddrV2::TorV3([9; 32]), 8333));
            let v1 = named.map(|address| (1_u32, Address::new(&address, ServiceFlags::NETWORK))).to_vec();
            let list = match manner {
                Manner::Addr => Message::new("addr", serialize(&v1)),
                Manner::AddrV2 => Message::new("addrv2", serialize(&v2)),
                _ => Message::new("addr", vec![0xfe, 0xff, 0xff, 0xff, 0x7f, 1, 2, 3]),
            };
            return list.write(&mut stream, MAGIC).await;
        }
    }
    stream.read_to_end(&mut Vec::new()).await.map(drop)
}

fn loopback_only() -> Limits {
    let reach = Reach { allow_private: false, only: vec!["127.0.0.0/8".parse().unwrap()] };
    Limits { rate: NonZeroU32::MAX, timeout: Duration::from_secs(60), reach, ..Limits::default() }
}

#[tokio::test]
async fn maps_a_thousand_peers_some_silent_or_malformed_across_a_crash() {
    // Each mock peer is an open file, and the usual soft limit is 1,024.
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: files.maximum, ..files },
    )
    .ok();
    let mock = Mock::start(1_000, manner).await;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("crawl");
    let mut crawl = Crawl::open(&path, "regtest").unwrap();
    crawl.add_given(&mock.addresses[..1]).unwrap();
    assert_eq!(crawl.run(&Limits { nodes: 300, ..loopback_only() }, |_| {}).await.unwrap(), Ending::NodeLimit);
    assert_eq!(mock.connections.load(SeqCst), 300);
    assert!(matches!(Crawl::open(&path, "regtest"), Err(JournalError::InUse(_))));
    drop(crawl);
    std::fs::write(&path, std::fs::read_to_string(&path).unwrap() + "{\"found\":[\"127.0").unwrap();

    let mut crawl = Crawl::open(&path, "regtest").unwrap();
    assert_eq!(crawl.run(&loopback_only(), |_| {}).await.unwrap(), Ending::Complete);
    drop(crawl);
    let crawl = Crawl::open(&path, "regtest").unwrap();
    assert_eq!((crawl.hosts().len(), mock.connections.load(SeqCst)), (1_000, 1_000));
    let peer_at = |host: &Host| mock.addresses.iter().position(|&address| address == host.address).unwrap();
    for (host, links) in crawl.hosts().iter().zip(crawl.links()) {
        let named: BTreeSet<usize> = links.iter().map(|&link| peer_at(&crawl.hosts()[link as usize])).collect();
        match (manner(peer_at(host)), host.outcome.as_ref().unwrap()) {
            (Manner::Addr | Manner::AddrV2, Outcome::Answered { .. }) => {
                assert_eq!(named, neighbours(peer_at(host), 1_000).into())
            }
            (Manner::HangsUp, Outcome::Silent) => assert!(named.is_empty()),
            (Manner::Garbage | Manner::Oversized | Manner::BrokenList, Outcome::Malformed) => assert!(named.is_empty()),
            (_, outcome) => panic!("peer {} was {outcome:?}", peer_at(host)),
        }
    }
}

#[tokio::test]
async fn concurrency_rate_and_time_are_bounded() {
    let mock = Mock::start(8, |_| Manner::Mute).await;
    let folder = tempfile::tempdir().unwrap();
    let mut crawl = Crawl::open(&folder.path().join("crawl"), "regtest").unwrap();
    crawl.add_given(&mock.addresses).unwrap();
    let brief = Limits { time: Duration::from_millis(300), ..loopback_only() };
    let few = Limits { concurrency: NonZeroUsize::new(3).unwrap(), ..brief.clone() };
    assert_eq!(crawl.run(&few, |_| {}).await.unwrap(), Ending::TimeLimit);
    assert!((1..=3).contains(&mock.connections.swap(0, SeqCst)));
    assert_eq!(crawl.run(&Limits { rate: NonZeroU32::MIN, ..brief }, |_| {}).await.unwrap(), Ending::TimeLimit);
    assert!(mock.connections.load(SeqCst) <= 2);
    let impatient = Limits { timeout: Duration::from_millis(300), ..loopback_only() };
    assert_eq!(crawl.run(&impatient, |_| {}).await.unwrap(), Ending::Complete);
    assert!(crawl.hosts().iter().all(|host| host.outcome == Some(Outcome::Silent)));
}

/// Asks only what would be dialled; nothing is.
#[test]
fn gossip_leads_to_private_addresses_only_when_allowed() {
    let dialled = |allow_private, only: &[&str], is_given, addresses: &[&str]| {
        let reach = Reach { allow_private, only: only.iter().map(|range| range.parse().unwrap()).collect() };
        let host = |text: &&str| Host { address: text.parse().unwrap(), outcome: None, is_given };
        let mut frontier = Frontier::default();
        frontier.extend(&addresses.iter().map(host).collect::<Vec<_>>(), &reach);
        frontier.waiting.len()
    };
    let public = ["8.8.4.4:8333", "[2a01:4f8::1]:8333"];
    let private = [
        "127.0.0.1:8333",
        "10.1.2.3:8333",
        "100.64.0.1:8333",
        "[::1]:8333",
        "[::ffff:192.168.0.1]:8333",
        "[fd00::1]:8333",
    ];
    let never =
        ["169.254.1.1:8333", "0.0.0.0:8333", "224.0.0.1:8333", "[fe80::1]:8333", "[2002:7f00:1::]:8333", "8.8.4.4:25"];
    assert_eq!([&public[..], &private, &never].map(|list| dialled(false, &[], false, list)), [2, 0, 0]);
    assert_eq!([&public[..], &private, &never].map(|list| dialled(true, &[], false, list)), [2, 6, 0]);
    assert_eq!([&public[..], &private].map(|list| dialled(false, &["10.0.0.0/8"], false, list)), [0, 1]);
    assert_eq!([&public[..], &private].map(|list| dialled(false, &["0.0.0.0/0"], false, list)), [1, 0]);
    assert_eq!((dialled(false, &[], true, &private), dialled(true, &["127.0.0.0/8"], true, &private)), (6, 1));
    let ports: Vec<String> = (2000..2020).map(|port| format!("8.8.4.4:{port}")).collect();
    assert_eq!(dialled(false, &[], false, &ports.iter().map(String::as_str).collect::<Vec<_>>()), 4);
}

#[test]
fn the_saved_form_is_pinned_and_other_files_are_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("crawl");
    let saved = r#"{"gcblock_crawl":1,"chain":"regtest"}
{"found":["127.0.0.1:2000"],"given":[0]}
{"found":["[::1]:2001"],"visit":[0,{"answered":{"agent":"/x/","services":9,"height":5}}],"links":[1]}
"#;
    let mut crawl = Crawl::open(&path, "regtest").unwrap();
    crawl.add_given(&["127.0.0.1:2000".parse().unwrap()]).unwrap();
    let visit = Some((0, Outcome::Answered { agent: "/x/".into(), services: 9, height: 5 }));
    crawl.record(Entry { found: vec!["[::1]:2001".parse().unwrap()], visit, links: vec![1], given: vec![] }).unwrap();
    drop(crawl);
    assert_eq!(std::fs::read_to_string(&path).unwrap(), saved);
    assert!(matches!(Crawl::open(&path, "main"), Err(JournalError::OtherChain { .. })));
    for (text, line) in [("my notes", 1), (&saved.replace("[1]}", "[7]}"), 3)] {
        std::fs::write(&path, text).unwrap();
        assert!(matches!(Crawl::open(&path, "regtest"), Err(JournalError::Damaged { line: at, .. }) if at == line));
        assert_eq!(std::fs::read_to_string(&path).unwrap(), text);
    }
}
