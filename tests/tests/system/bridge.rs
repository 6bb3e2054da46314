//! The main job beside real Core: finding the node, archiving, pruning and restoring.

use bridge_bitcoin::Node;
use gcblock_tests::core::Core;
use gcblock_tests::core_group::{PRUNED, found, sidecar_beside, wait_for_archive, wait_for_pruning};
use gcblock_tests::miner::{Miner, copy_chain, mine};
use gcblock_tests::sidecar::{Sidecar, eventually};
use overlay::Chain;
use serde_json::json;
use tempfile::TempDir;
use tfr::{Height, Heights, RecordKind};

/// A block with transactions, in every node's first file.
const EARLY: u32 = 102;
/// Segments hold 50 blocks and are sealed 6 deep, so this is the top of the archive of [`mine_chain`].
const TOP: u32 = 649;

/// The password is `se:cret`.
const ZOE: &str = "-rpcauth=zoë:00$4ba2221f1d57bc95ea27430d000debc05d01c1e1471f250bb7bfd1b0a2d5c0d9";

/// 660 blocks, of which 20 have transactions.
fn mine_chain(core: &Core) {
    let mut miner = Miner::new(core);
    for count in 1..=20 {
        let txs = miner.traffic(count * 3);
        miner.block(&txs);
    }
    mine(core, 660 - core.height());
}

fn copy_of(source: &Core, args: &[&str]) -> Core {
    let core = Core::start(args);
    copy_chain(source, &core);
    core
}

fn sidecars_beside(nodes: &[Core], folder: &TempDir) -> Vec<Sidecar> {
    nodes.iter().enumerate().map(|(no, node)| sidecar_beside(node, &folder.path().join(no.to_string()), &[])).collect()
}

fn block(core: &Core, height: u32) -> Result<serde_json::Value, String> {
    core.call("getblock", json!([core.call("getblockhash", json!([height]))?, 0]))
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_seven_nodes_prune_two_members_die_and_a_fresh_node_loads_the_restored_chain() {
    let (folder, with_rest) = (TempDir::new().unwrap(), [&PRUNED[..], &["-rest"]].concat());
    let mut nodes = vec![Core::start(&with_rest)];
    mine_chain(&nodes[0]);
    for no in 1..7 {
        nodes.push(copy_of(&nodes[0], if no % 2 == 0 { &with_rest } else { &PRUNED }));
    }
    let mut sidecars = sidecars_beside(&nodes, &folder);
    found(&sidecars);
    for (sidecar, node) in sidecars.iter().zip(&nodes) {
        wait_for_archive(sidecar, TOP);
        wait_for_pruning(sidecar, 121);
        assert!(block(node, EARLY).unwrap_err().contains("pruned data"));
    }

    sidecars[..2].iter_mut().for_each(Sidecar::kill);
    let file = folder.path().join("chain.blk");
    sidecars[2].run(&["restore", &format!("0..{TOP}"), "--out", file.to_str().unwrap()]);
    let fresh = Core::start(&[&format!("-loadblock={}", file.display())]);
    let expected = nodes[2].call("getblockhash", json!([TOP]));
    eventually(|| {
        (fresh.call("getbestblockhash", json!([])) == expected).then_some(()).ok_or(format!("at {}", fresh.height()))
    });
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_archive_starts_where_pruned_nodes_do_and_one_archival_node_takes_it_down_to_genesis() {
    let (folder, archival) = (TempDir::new().unwrap(), Core::start(&[]));
    mine_chain(&archival);
    let nodes = [(); 3].map(|()| copy_of(&archival, &PRUNED));
    let last_pruned =
        nodes.each_ref().map(|node| node.call("pruneblockchain", json!([121])).unwrap().as_u64().unwrap());
    let sidecars = sidecars_beside(&nodes, &folder);
    found(&sidecars);
    assert_eq!(wait_for_archive(&sidecars[1], TOP - 50)["archive"]["first_height"], last_pruned[1] + 1);
    let refusal = sidecars[1].refusal(&["restore", &EARLY.to_string(), "--into-node"]);
    assert!(refusal.contains("neither the archive nor a Bitcoin peer has it"), "{refusal}");

    let newcomer = sidecar_beside(&archival, &folder.path().join("archival"), &[]);
    newcomer.join(&sidecars[0]);
    sidecars[1].wait_until(|status| status["archive"]["first_height"] == 0);
    sidecars[1].run(&["restore", &EARLY.to_string(), "--into-node"]);
    assert_eq!(block(&nodes[1], EARLY), block(&archival, EARLY));
    newcomer.wait_until(|status| status["pruning_waits"].as_str().is_some_and(|why| why.contains("prune=1")));
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_is_waited_for_logged_into_and_warned_of_if_it_prunes_by_itself() {
    let (folder, source) = (TempDir::new().unwrap(), Core::start(&[]));
    mine_chain(&source);
    // Without -fastprune, a chain of under 1,000 blocks is too short for pruning.
    let mut late = copy_of(&source, &["-prune=1"]);
    let with_password = copy_of(&source, &[&PRUNED[..], &[ZOE]].concat());
    let password_file = folder.path().join("password");
    std::fs::write(&password_file, "se:cret\r\n").unwrap();
    let (url, password_file) = (with_password.rpc_url(), password_file.to_str().unwrap());
    let login = ["--bitcoin-rpc", &url, "--bitcoin-user", "zoë", "--bitcoin-password-file", password_file];

    late.stop();
    let sidecars = vec![
        sidecar_beside(&source, &folder.path().join("source"), &[]),
        Sidecar::start(folder.path().join("by-password"), login),
        sidecar_beside(&late, &folder.path().join("late"), &[]),
    ];
    sidecars[2].wait_until(|status| status["warnings"].to_string().contains("start bitcoind"));
    for _ in 0..2 {
        // Each start writes another cookie.
        late.restart(&["-prune=1"]);
        mine(&source, 1);
        copy_chain(&source, &late);
        sidecars[2].wait_until(|status| status["node"]["height"] == source.height());
    }
    found(&sidecars);
    wait_for_pruning(&sidecars[1], EARLY);
    let status = wait_for_archive(&sidecars[2], TOP);
    assert!(!status["warnings"].to_string().contains("prun") && block(&late, EARLY).is_ok(), "{status:#}");
    assert!(!sidecars[1].log().contains("se:cret"));

    late.restart(&["-prune=550"]);
    sidecars[2].wait_until(|status| status["warnings_by_topic"].to_string().contains("automatic_pruning"));
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_is_found_on_every_network_and_joins_no_group_of_another() {
    let (folder, regtest) = (TempDir::new().unwrap(), Core::start(&[]));
    let founder = sidecar_beside(&regtest, &folder.path().join("founder"), &[]);
    founder.run(&["group", "create", "--seats", "4"]);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    for (network, its_folder) in [("main", ""), ("test", "testnet3"), ("testnet4", "testnet4"), ("signet", "signet")] {
        let core = Core::start_offline_on(network, its_folder);
        let node = Node::locate(&core.node_options()).unwrap();
        runtime.block_on(async {
            assert_eq!(node.info().await.unwrap().chain, network);
            let header = node.headers(Heights::single(Height(0))).await.unwrap().unwrap()[0];
            let genesis = node.record(RecordKind::Block, node.link(&header).hash).await.unwrap().unwrap();
            assert_eq!(node.check_block(network, Height(0), &header, &genesis), Ok(()));
        });
        let sidecar = sidecar_beside(&core, &folder.path().join(network), &[]);
        let refusal = sidecar.refusal(&["group", "join", &founder.run(&["group", "invite"])]);
        assert!(refusal.contains("regtest") && refusal.contains(network), "{refusal}");
    }
}
