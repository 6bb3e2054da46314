//! The gateway in front of a stand-in. Its replies are compared with real Core's in the system tests.

mod waiting;

use std::time::Duration;

use bitcoin::consensus::{deserialize, serialize};
use bitcoin::hashes::Hash as _;
use bitcoin::p2p::message::{NetworkMessage, RawNetworkMessage};
use bitcoin::p2p::message_blockdata::{GetBlocksMessage, Inventory};
use bitcoin::p2p::{Address, Magic, ServiceFlags, message_network};
use serde_json::{Value, json};
use tfr::Height;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;
use crate::fixture::{Health, Pruned};

struct Scene {
    pruned: Pruned,
    gateway: Gateway,
    /// Plays the node's P2P port.
    node_p2p: TcpListener,
}

impl Scene {
    async fn start(first_archived: u32) -> Self {
        let pruned = Pruned::start(first_archived).await;
        let any_port = SocketAddr::from(([127, 0, 0, 1], 0));
        let node_p2p = TcpListener::bind(any_port).await.unwrap();
        let options = GatewayOptions {
            rpc_listen: Some(any_port),
            p2p_listen: Some(any_port),
            node_p2p: Some(node_p2p.local_addr().unwrap().to_string()),
            as_archival: true,
            wallets: None,
        };
        let gateway = Gateway::start(options, pruned.node.clone(), pruned.archive.clone()).await.unwrap();
        Self { pruned, gateway, node_p2p }
    }

    fn hash(&self, height: u32) -> String {
        self.pruned.chain.hash(Height(height)).to_string()
    }

    fn hex(&self, height: u32) -> String {
        const_hex::encode(self.pruned.chain.block(Height(height)))
    }

    fn getblock(&self, height: u32) -> Value {
        json!({ "id": height, "method": "getblock", "params": [self.hash(height), 0] })
    }

    async fn send(&self, path: &str, password: Option<&str>, body: String) -> (u16, String) {
        let cookie = std::fs::read_to_string(self.pruned.stand_in.cookie_path()).unwrap();
        let (user, own_password) = cookie.split_once(':').unwrap();
        let request = self.pruned.node.rpc().http.post(format!("http://{}{path}", self.gateway.rpc_address().unwrap()));
        let response = request.basic_auth(user, password.or(Some(own_password))).body(body).send().await.unwrap();
        (response.status().as_u16(), response.text().await.unwrap())
    }

    async fn call(&self, request: Value) -> Value {
        serde_json::from_str(&self.send("/", None, request.to_string()).await.1).unwrap()
    }

    async fn rest_status(&self, height: u32) -> u16 {
        self.send(&format!("/rest/block/{}.bin", self.hash(height)), None, String::new()).await.0
    }

    /// A client that has finished its handshake, and the node's end of its connection.
    async fn p2p_client(&self) -> (TcpStream, TcpStream) {
        let mut client = TcpStream::connect(self.gateway.p2p_address().unwrap()).await.unwrap();
        say(&mut client, version(ServiceFlags::NONE)).await;
        let (mut node, _) = self.node_p2p.accept().await.unwrap();
        assert_eq!(hear(&mut node).await, version(ServiceFlags::NONE));
        let limited = ServiceFlags::NETWORK_LIMITED | ServiceFlags::WITNESS;
        say(&mut node, version(limited | ServiceFlags::P2P_V2)).await;
        assert_eq!(hear(&mut client).await, version(limited | ServiceFlags::NETWORK));
        say(&mut client, NetworkMessage::Verack).await;
        assert_eq!(hear(&mut node).await, NetworkMessage::Verack);
        (client, node)
    }

    fn block(&self, height: u32) -> bitcoin::Block {
        deserialize(&self.pruned.chain.block(Height(height))).unwrap()
    }
}

fn version(services: ServiceFlags) -> NetworkMessage {
    let address = Address::new(&SocketAddr::from(([0, 0, 0, 0], 0)), ServiceFlags::NONE);
    NetworkMessage::Version(message_network::VersionMessage::new(
        services,
        0,
        address.clone(),
        address,
        1,
        "t".into(),
        0,
    ))
}

async fn say(stream: &mut TcpStream, message: NetworkMessage) {
    stream.write_all(&serialize(&RawNetworkMessage::new(Magic::REGTEST, message))).await.unwrap();
}

async fn hear(stream: &mut TcpStream) -> NetworkMessage {
    let mut bytes = vec![0; 24];
    stream.read_exact(&mut bytes).await.unwrap();
    bytes.resize(24 + u32::from_le_bytes(bytes[16..20].try_into().unwrap()) as usize, 0);
    stream.read_exact(&mut bytes[24..]).await.unwrap();
    deserialize::<RawNetworkMessage>(&bytes).unwrap().into_payload()
}

async fn is_closed_in_silence(stream: &mut TcpStream) -> bool {
    stream.read(&mut [0]).await.unwrap_or(0) == 0
}

#[tokio::test]
async fn replies_keep_their_envelope_and_their_place_in_a_batch() {
    let scene = Scene::start(0).await;
    let (hash, hex) = (scene.hash(5), scene.hex(5));
    let old = format!(r#"{{"id":1.50,"method":"getblock","params":{{"args":["{hash}"],"verbose":false}}}}"#);
    assert_eq!(
        scene.send("/", None, old).await,
        (200, format!("{{\"result\":\"{hex}\",\"error\":null,\"id\":1.50}}\n"))
    );
    let new = json!({ "jsonrpc": "2.0", "id": null, "method": "getblock", "params": [hash.to_uppercase(), 0] });
    assert_eq!(scene.call(new).await, json!({ "jsonrpc": "2.0", "result": hex, "id": null }));

    let notification = json!({ "jsonrpc": "2.0", "method": "getblock", "params": [scene.hash(6), 0] });
    let batch = json!([notification, scene.getblock(7), { "id": 0, "method": "nope" }, scene.getblock(200)]);
    let replies = scene.call(batch).await;
    assert_eq!(replies[0], json!({ "result": scene.hex(7), "error": null, "id": 7 }));
    assert_eq!((&replies[1]["error"]["code"], &replies[2]["result"]), (&json!(-32601), &json!(scene.hex(200))));
}

#[tokio::test]
async fn the_node_decides_who_may_ask_even_for_a_cached_block() {
    let scene = Scene::start(0).await;
    assert_eq!(scene.call(scene.getblock(5)).await["result"], scene.hex(5));
    assert_eq!(scene.send("/", Some("wrong"), scene.getblock(5).to_string()).await, (401, String::new()));
}

#[tokio::test]
async fn one_read_serves_concurrent_and_later_requests_and_a_reader_in_order_is_read_ahead_of() {
    let scene = Scene::start(0).await;
    *scene.pruned.archive.health.lock() = Health::Slow(Duration::from_millis(100));
    for reply in futures::future::join_all((0..10).map(|_| scene.call(scene.getblock(50)))).await {
        assert_eq!(reply["result"], scene.hex(50));
    }
    scene.call(scene.getblock(50)).await;
    assert_eq!(*scene.pruned.archive.reads.lock(), [Height(50)]);

    scene.call(scene.getblock(51)).await;
    while scene.pruned.archive.reads.lock().len() < 10 {
        tokio::task::yield_now().await;
    }
    *scene.pruned.archive.health.lock() = Health::Down;
    assert_eq!(scene.call(scene.getblock(52)).await["result"], scene.hex(52));
}

#[tokio::test]
async fn the_node_is_called_archival_only_while_the_whole_chain_is_covered() {
    let info = async |scene: &Scene| scene.call(json!({ "method": "getblockchaininfo" })).await["result"].take();
    let whole = Scene::start(0).await;
    let archival = info(&whole).await;
    assert!(archival["pruned"] == false && archival.get("pruneheight").is_none());
    overlay::Chain::prune(&whole.pruned.node, Height(121)).await.unwrap();
    assert_eq!(info(&whole).await["pruned"], true, "block 121 is in neither");
    assert_eq!(info(&Scene::start(1).await).await["pruned"], true);
}

#[tokio::test]
async fn bad_and_idle_http_clients_keep_nobody_out() {
    let scene = Scene::start(0).await;
    let address = scene.gateway.rpc_address().unwrap();
    let mut idle = Vec::new();
    for _ in 0..http::MAX_CONNECTIONS + 5 {
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.write_all(b"POST / HTTP/1.1\r\nContent-Length: 30000000\r\n\r\n{").await.unwrap();
        idle.push(stream);
    }
    assert_eq!(scene.call(scene.getblock(5)).await["result"], scene.hex(5));
    assert!(is_closed_in_silence(&mut idle[0]).await);
    for (request, status) in [("POST / HTTP/1.1\r\nContent-Length: 33554433\r\n\r\n", "413"), ("\0\0\r\n\r\n", "400")] {
        let (mut stream, mut reply) = (TcpStream::connect(address).await.unwrap(), [0; 12]);
        stream.write_all(request.as_bytes()).await.unwrap();
        stream.read_exact(&mut reply).await.unwrap();
        assert_eq!(&reply[9..], status.as_bytes());
    }
    assert!(scene.send("/", None, "{not json".into()).await.1.contains("-32700"));
}

#[tokio::test]
async fn p2p_blocks_come_in_the_order_asked_and_the_rest_is_relayed() {
    let scene = Scene::start(0).await;
    let (mut client, mut node) = scene.p2p_client().await;
    let witness = |height| Inventory::WitnessBlock(scene.block(height).block_hash());
    let unknown = Inventory::Block(bitcoin::BlockHash::all_zeros());
    let (plain, tx) =
        (Inventory::Block(scene.block(7).block_hash()), Inventory::Transaction(bitcoin::Txid::all_zeros()));
    say(&mut client, NetworkMessage::GetData(vec![witness(90), witness(300), unknown, tx, plain])).await;
    let mut stripped = scene.block(7);
    stripped.txdata.iter_mut().flat_map(|tx| &mut tx.input).for_each(|input| input.witness.clear());
    for block in [scene.block(90), scene.block(300), stripped] {
        assert_eq!(hear(&mut client).await, NetworkMessage::Block(block));
    }
    assert_eq!(hear(&mut node).await, NetworkMessage::GetData(vec![tx]));
    say(&mut node, NetworkMessage::Inv(vec![tx])).await;
    assert_eq!(hear(&mut client).await, NetworkMessage::Inv(vec![tx]));

    *scene.pruned.archive.health.lock() = Health::Down;
    say(&mut client, NetworkMessage::GetData(vec![witness(40), witness(300)])).await;
    assert!(is_closed_in_silence(&mut client).await, "no block may take the place of a missing one");
}

#[tokio::test]
async fn getblocks_lists_pruned_blocks_and_leads_on_to_the_tip() {
    let scene = Scene::start(0).await;
    let (mut client, _node) = scene.p2p_client().await;
    let (none, item) = (bitcoin::BlockHash::all_zeros(), |height| Inventory::Block(scene.block(height).block_hash()));
    say(&mut client, NetworkMessage::GetBlocks(GetBlocksMessage::new(vec![none, scene.block(3).block_hash()], none)))
        .await;
    assert_eq!(hear(&mut client).await, NetworkMessage::Inv((4..=503).map(item).collect()));
    say(&mut client, NetworkMessage::GetData(vec![item(503)])).await;
    assert!(matches!(hear(&mut client).await, NetworkMessage::Block(_)));
    assert_eq!(hear(&mut client).await, NetworkMessage::Inv(vec![item(699)]));
}

#[tokio::test]
async fn bad_and_idle_p2p_clients_keep_nobody_out() {
    let scene = Scene::start(0).await;
    let connect = async || TcpStream::connect(scene.gateway.p2p_address().unwrap()).await.unwrap();
    let _idle = futures::future::join_all((0..70).map(|_| connect())).await;
    let oversize = [&Magic::REGTEST.to_bytes()[..], b"version\0\0\0\0\0", &4_000_001_u32.to_le_bytes()].concat();
    let ping = serialize(&RawNetworkMessage::new(Magic::REGTEST, NetworkMessage::Ping(1)));
    for opening in [&[0x5a; 64][..], &oversize, &ping] {
        let mut stream = connect().await;
        stream.write_all(opening).await.unwrap();
        assert!(is_closed_in_silence(&mut stream).await);
    }
    let (mut client, _node) = scene.p2p_client().await;
    say(&mut client, NetworkMessage::GetData(vec![Inventory::Block(bitcoin::BlockHash::all_zeros()); 50_001])).await;
    assert!(is_closed_in_silence(&mut client).await);
}
