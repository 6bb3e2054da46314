//! A real pruned Core with a gateway, whose archive is a real archival Core.

use bridge_bitcoin::{Gateway, GatewayOptions, Node, wallet};
use gcblock_tests::core::{Core, call};
use gcblock_tests::miner::{copy_chain, mine};
use overlay::{Archive, Chain, ReadError};
use serde_json::{Value, json};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use tfr::*;

struct Mem(Node, AtomicBool);
#[async_trait::async_trait]
impl Archive for Mem {
    fn heights(&self, _: RecordKind) -> Option<Heights> {
        Heights::new(Height(0), Height(600))
    }
    async fn read(&self, kind: RecordKind, _: Height, hash: BlockHash) -> Result<bytes::Bytes, ReadError> {
        if self.1.load(Ordering::Relaxed) {
            return Err(ReadError::Unavailable("down".into()));
        }
        Ok(self.0.record(kind, hash).await.unwrap().unwrap())
    }
    async fn keep_in_node(&self, _: Heights, _: Duration) -> std::io::Result<()> {
        Ok(())
    }
}
pub(crate) struct Site {
    pub archival: Core,
    pub pruned: Core,
    gateway: Gateway,
    archive: Arc<Mem>,
    rt: tokio::runtime::Runtime,
}
pub(crate) fn wait_for(what: &str, mut done: impl FnMut() -> bool) {
    let t = Instant::now();
    while !done() {
        assert!(t.elapsed().as_secs() < 40, "{what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}
impl Site {
    pub(crate) fn start(args: &[&str], history: impl FnOnce(&Core)) -> Self {
        let archival = Core::start(&["-rest"]);
        let pruned = Core::start(&[args, &["-prune=1", "-fastprune"]].concat());
        history(&archival);
        mine(&archival, 560);
        copy_chain(&archival, &pruned);
        wait_for("index", || {
            pruned.call("getindexinfo", json!([])).unwrap().as_object().unwrap().values().all(|i| i["synced"] == true)
        });
        eprintln!("{:?}", pruned.call("pruneblockchain", json!([600])));
        let rt = tokio::runtime::Runtime::new().unwrap();
        let archive = Arc::new(Mem(Node::locate(&archival.node_options()).unwrap(), AtomicBool::new(false)));
        let mut o = GatewayOptions::default();
        o.rpc_listen = Some("127.0.0.1:0".parse().unwrap());
        o.p2p_listen = o.rpc_listen;
        o.as_archival = true;
        let gateway =
            rt.block_on(Gateway::start(o, Node::locate(&pruned.node_options()).unwrap(), archive.clone())).unwrap();
        Self { archival, pruned, gateway, archive, rt }
    }
    pub(crate) fn kill_tolerated(&mut self) {}
    pub(crate) fn kill_all_others(&mut self) {
        self.archive.1.store(true, Ordering::Relaxed)
    }
    pub(crate) fn rpc_address(&self) -> SocketAddr {
        self.gateway.rpc_address().unwrap()
    }
    pub(crate) fn p2p_address(&self) -> SocketAddr {
        self.gateway.p2p_address().unwrap()
    }
    pub(crate) fn hash(&self, height: u32) -> String {
        self.archival.call("getblockhash", json!([height])).unwrap().as_str().unwrap().into()
    }
    pub(crate) fn call(&self, method: &str, params: Value) -> Result<Value, String> {
        call(self.rpc_address(), "/", &self.pruned.cookie(), method, params)
    }
    pub(crate) fn run(&self, args: &[&str]) -> Result<Value, String> {
        let node = Node::locate(&self.pruned.node_options()).unwrap();
        if args[0] == "restore" {
            let (a, b) = args[1].split_once("..").unwrap_or((args[1], args[1]));
            let h = Heights::new(Height(a.parse().unwrap()), Height(b.parse().unwrap())).unwrap();
            let r = self
                .rt
                .block_on(wallet::put_back(&node, &*self.archive, h, Duration::ZERO, |_| {}))
                .map_err(|e| e.to_string())?;
            if args.contains(&"1s") {
                self.pruned.call("pruneblockchain", json!([600])).unwrap();
            }
            return Ok(json!({"put_back": r}));
        }
        let mut o = wallet::RescanOptions {
            wallet: args[2].into(),
            state_dir: self.pruned.datadir().into(),
            from: None,
            window: 100.try_into().unwrap(),
            max_disk_bytes: 1 << 30,
            disk_patience: Duration::ZERO,
        };
        if args.len() > 4 {
            o.window = args[4].parse().unwrap();
        }
        if args.len() > 6 {
            o.max_disk_bytes = 1000;
            o.disk_patience = Duration::ZERO;
        }
        self.rt
            .block_on(wallet::rescan(&node, &*self.archive, &o, &mut |_| {}))
            .map(|r| json!(r))
            .map_err(|e| e.to_string())
    }
}
