//! The bridge against the stand-in, and the stand-in against Core's recorded replies.

use overlay::{Backfill, Chain, ChainError};
use serde_json::{Value, json};
use tfr::{Heights, RecordKind};

use super::*;
use crate::{Method, Node, blk, shared_data};

async fn start(chain: &StandInChain, change: impl FnOnce(&mut StandInOptions)) -> (StandIn, Node, tempfile::TempDir) {
    let dir = tempfile::tempdir().unwrap();
    let mut options = StandInOptions::new(dir.path());
    change(&mut options);
    let stand_in = StandIn::start(chain.clone(), options).await.unwrap();
    let node = Node::locate(&stand_in.node_options()).unwrap();
    (stand_in, node, dir)
}

fn heights(first: u32, last: u32) -> Heights {
    Heights::new(Height(first), Height(last)).unwrap()
}

#[test]
fn generated_blocks_pass_the_checks_of_every_network() {
    for network in &crate::network::NETWORKS {
        let chain = chain::Draft::empty(network).finish().extended(5);
        for height in heights(0, 4).iter() {
            let checked = crate::check::check_block(network, height, chain.header(height), &chain.block(height));
            assert_eq!(checked, Ok(()), "{} at {height}", network.name);
        }
    }
}

#[tokio::test]
async fn rest_and_rpc_give_the_same_records_and_headers() {
    let chain = StandInChain::generate_sized(2100, 1, 700);
    for rest in [true, false] {
        let (_stand_in, node, _dir) = start(&chain, |options| options.rest = rest).await;
        let headers = node.headers(heights(0, 2099)).await.unwrap().unwrap();
        assert_eq!(node.link(&headers[2099]).hash, chain.hash(Height(2099)));
        assert_eq!(node.headers(heights(2000, 2100)).await, Ok(None));
        for height in heights(0, 20).iter() {
            let block = node.record(RecordKind::Block, chain.hash(height)).await.unwrap().unwrap();
            assert_eq!(node.check_block("regtest", height, &headers[height.0 as usize], &block), Ok(()));
            let spent = node.record(RecordKind::Spent, chain.hash(height)).await.unwrap();
            assert_eq!(spent, chain.spent(height));
            assert_eq!(node.check_spent(&spent.unwrap()), Ok(()));
        }
        assert_eq!(node.record(RecordKind::Block, tfr::BlockHash::default()).await, Ok(None));
    }
}

#[tokio::test]
async fn pruning_drops_blocks_and_one_put_back_has_no_spent_outputs() {
    let chain = StandInChain::generate(400, 2);
    for rest in [true, false] {
        let (stand_in, node, _dir) = start(&chain, |o| (o.rest, o.tip) = (rest, Some(Height(50)))).await;
        assert_eq!(node.prune(Height(10)).await, Ok(()), "too short for pruning is no error");
        assert_eq!(stand_in.first_block(), Height(0));
        stand_in.set_tip(Height(399));
        node.prune(Height(399)).await.unwrap();
        assert_eq!(node.info().await.unwrap().first_block, Height(399 - 288 + 1));
        let (hash, block) = (chain.hash(Height(5)), chain.block(Height(5)));
        assert_eq!(node.record(RecordKind::Block, hash).await, Ok(None));
        node.rpc().call::<Value>(Method::SubmitBlock, json!([const_hex::encode(&block)])).await.unwrap();
        assert_eq!(node.record(RecordKind::Block, hash).await, Ok(Some(block)));
        assert_eq!(node.record(RecordKind::Spent, hash).await, Ok(None));
    }
}

#[tokio::test]
async fn a_restart_is_waited_out_and_a_wrong_password_is_not() {
    let chain = StandInChain::generate(3, 3);
    let (stand_in, node, _dir) = start(&chain, |_| {}).await;
    stand_in.set_available(false);
    assert!(matches!(node.info().await, Err(ChainError::Unavailable(_))));
    assert!(matches!(node.record(RecordKind::Block, chain.hash(Height(1))).await, Err(ChainError::Unavailable(_))));
    stand_in.change_cookie().unwrap();
    stand_in.set_available(true);
    assert_eq!(node.info().await.unwrap().height, Height(2));

    let wrong = NodeOptions { password: Some("hunter2".into()), cookie: None, ..stand_in.node_options() };
    let error = Node::locate(&wrong).unwrap().info().await.unwrap_err();
    assert!(matches!(&error, ChainError::Unauthorized(text) if !text.contains("hunter2")), "{error}");
}

#[tokio::test]
async fn blocks_below_a_snapshot_are_spared_until_all_have_come_and_then_pruned_unseen() {
    let chain = StandInChain::generate_sized(700, 6, 700);
    for rest in [true, false] {
        let (stand_in, node, _dir) = start(&chain, |options| options.rest = rest).await;
        let first_block = async || node.info().await.unwrap().first_block;
        assert_eq!(node.backfill().await, Ok(None));
        stand_in.load_snapshot(Height(299));
        stand_in.set_backfilled(Height(100));
        assert_eq!(node.backfill().await, Ok(Some(Backfill::new(Height(100), Height(299)))));
        assert_eq!(first_block().await, Height(300));
        for kind in [RecordKind::Block, RecordKind::Spent] {
            assert!(node.record(kind, chain.hash(Height(100))).await.unwrap().is_some());
            assert_eq!(node.record(kind, chain.hash(Height(101))).await, Ok(None));
        }
        node.prune(Height(349)).await.unwrap();
        assert!(stand_in.holds(Height(100)) && !stand_in.holds(Height(349)));
        stand_in.set_backfilled(Height(299));
        assert_eq!((node.backfill().await, first_block().await), (Ok(None), Height(350)));
        assert!(stand_in.holds(Height(0)) && stand_in.holds(Height(299)));
        node.prune(Height(349)).await.unwrap();
        assert!(!stand_in.holds(Height(0)) && !stand_in.holds(Height(299)));

        stand_in.load_snapshot(Height(299));
        stand_in.set_backfilled(Height(299));
        assert_eq!(first_block().await, Height(0), "without a gap, the node owns up to all its blocks");
    }
}

#[tokio::test]
async fn an_old_node_has_no_snapshot_and_one_that_will_not_say_is_an_error() {
    let (stand_in, node, _dir) = start(&StandInChain::generate(3, 7), |_| {}).await;
    stand_in.set_version(250_200);
    assert_eq!(node.backfill().await, Ok(None));
    stand_in.set_whitelist(Some(&["getblockchaininfo"]));
    let error = node.backfill().await.unwrap_err().to_string();
    assert!(error.contains("getchainstates") && error.contains("rpcwhitelist"), "{error}");
}

#[tokio::test]
async fn undo_data_that_the_node_cannot_read_is_an_error_and_not_absent() {
    let chain = StandInChain::generate(5, 8);
    for rest in [true, false] {
        let (stand_in, node, _dir) = start(&chain, |options| options.rest = rest).await;
        stand_in.set_corrupt_undo(Some(Height(3)));
        let error = node.record(RecordKind::Spent, chain.hash(Height(3))).await.unwrap_err();
        assert!(error.to_string().contains("disk corruption"), "{error}");
    }
}

#[tokio::test]
async fn a_full_work_queue_and_a_frozen_node_are_waited_out() {
    let chain = StandInChain::generate(3, 9);
    let (stand_in, node, _dir) = start(&chain, |_| {}).await;
    stand_in.set_work_queue(Some(0));
    let relieve = async {
        while stand_in.turned_away() < 11 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        stand_in.set_frozen(true);
        stand_in.set_work_queue(None);
        assert!(tokio::time::timeout(Duration::from_millis(100), node.info()).await.is_err());
        stand_in.set_frozen(false);
        Ok(())
    };
    let (_, block, ()) =
        tokio::try_join!(node.info(), node.record(RecordKind::Block, chain.hash(Height(1))), relieve).unwrap();
    assert_eq!(block, Some(chain.block(Height(1))));
}

#[tokio::test]
async fn a_huge_spend_is_a_valid_block_and_a_corrupt_one_is_not() {
    let (chain, height) = (StandInChain::generate(6, 10).with_huge_spend(Height(3)), Height(3));
    let (stand_in, node, _dir) = start(&chain, |_| {}).await;
    let spent = node.record(RecordKind::Spent, chain.hash(height)).await.unwrap().unwrap();
    assert!(spent.len() > tfr::MAX_RECORD_LEN && node.check_spent(&spent).is_ok());
    assert_eq!(chain.height(), Height(5));
    for corrupt in [Some(height), None] {
        stand_in.set_corrupt_block(corrupt);
        let block = node.record(RecordKind::Block, chain.hash(height)).await.unwrap().unwrap();
        assert_eq!(node.check_block("regtest", height, chain.header(height), &block).is_err(), corrupt.is_some());
    }
}

#[tokio::test]
async fn knots_is_refused_by_its_headers_and_where_it_will_fork_by_its_version() {
    for network in &crate::network::NETWORKS {
        let chain = chain::Draft::empty(network).finish().extended(5);
        let (stand_in, node, _dir) = start(&chain, |options| options.tip = Some(Height(1))).await;
        let is_refused = async || node.info().await.is_err_and(|error| error.to_string().contains("Knots' BLAKE2b"));
        assert!(node.info().await.is_ok());
        stand_in.become_knots(Height(4));
        stand_in.set_tip(Height(2));
        assert_eq!(is_refused().await, ["main", "testnet4"].contains(&network.name), "{}", network.name);
        stand_in.set_version(290_300);
        assert!(node.info().await.is_ok());
        stand_in.set_tip(Height(4));
        assert!(is_refused().await && is_refused().await);
    }
}

#[test]
fn forks_and_extensions_share_what_is_below_them() {
    let chain = StandInChain::generate(10, 4);
    assert_eq!(chain.extended(5).hash(Height(14)), StandInChain::generate(15, 4).hash(Height(14)));
    let fork = chain.forked(Height(6), 8, 4);
    assert_eq!((fork.height(), fork.hash(Height(5))), (Height(13), chain.hash(Height(5))));
    assert_ne!(fork.hash(Height(6)), chain.hash(Height(6)));
}

#[test]
fn a_blk_file_must_be_whole_and_in_order() {
    let (chain, dir) = (StandInChain::generate(4, 5), tempfile::tempdir().unwrap());
    let import = |order: &[u32], cut: usize| {
        let blocks = order.iter().map(|height| chain.block(Height(*height)));
        let frame =
            |block: bytes::Bytes| [&blk::frame_header([0xfa, 0xbf, 0xb5, 0xda], block.len())[..], &block].concat();
        let file: Vec<u8> = blocks.flat_map(frame).collect();
        std::fs::write(dir.path().join("chain.blk"), &file[..file.len() - cut]).unwrap();
        StandInChain::from_blk(&dir.path().join("chain.blk")).map_err(|error| error.to_string())
    };
    assert_eq!(import(&[0, 1, 2, 3], 0).unwrap().block(Height(3)), chain.block(Height(3)));
    assert!(import(&[0, 1, 2, 3], 1).unwrap_err().contains("truncated"));
    assert!(import(&[0, 2], 0).unwrap_err().contains("in order"));
    assert!(import(&[], 0).unwrap_err().contains("no blocks"));
}

#[test]
#[ignore = "needs ../shared"]
fn shared_data_makes_chains_that_pass_the_checks() {
    for (file, name, tip) in [("mainnet-0-4521.blk", "main", 4521), ("testnet3-0-4000.blk", "test", 4000)] {
        let chain = StandInChain::from_blk(&shared_data(file)).unwrap();
        assert_eq!((chain.name(), chain.height(), chain.has_spent_outputs()), (name, Height(tip), true));
    }
    let chain = StandInChain::from_bodies(&shared_data("mainnet-blocks"), 10 << 30).unwrap();
    assert!(chain.len_between(Height(0), chain.height()) >= 10 << 30);
    for height in heights(0, 30).iter() {
        let checked =
            crate::check::check_block(&crate::network::REGTEST, height, chain.header(height), &chain.block(height));
        assert_eq!(checked, Ok(()), "{height}");
    }
}

/// Whether all that `ours` says is what `theirs` says. Only the size on disk is the stand-in's own.
fn agrees(ours: &Value, theirs: &Value) -> bool {
    match (ours, theirs) {
        (Value::Object(ours), Value::Object(theirs)) => ours
            .iter()
            .all(|(key, value)| key == "size_on_disk" || theirs.get(key).is_some_and(|theirs| agrees(value, theirs))),
        (Value::Array(ours), Value::Array(theirs)) => {
            ours.len() == theirs.len() && ours.iter().zip(theirs).all(|(ours, theirs)| agrees(ours, theirs))
        }
        _ => ours == theirs,
    }
}

#[tokio::test]
#[ignore = "needs ../shared"]
async fn shared_data_replies_of_core_are_the_stand_ins_too() {
    let chain = StandInChain::from_blk(&shared_data("core-regtest/chain.blk")).unwrap();
    let archival = start(&chain, |options| options.prune_mode = PruneMode::Never).await;
    let pruned = start(&chain, |_| {}).await;
    pruned.0.set_file_size(0x1_0000);
    let automatic = start(&chain, |o| (o.prune_mode, o.tip) = (PruneMode::Automatic, Some(Height(0)))).await;
    automatic.0.set_syncing(true);

    let mut compared = 0;
    for line in std::fs::read_to_string(shared_data("core-regtest/replies.jsonl")).unwrap().lines() {
        let recorded: Value = serde_json::from_str(line).unwrap();
        let (stand_in, node, _) = match recorded["node"].as_str().unwrap() {
            "archival" => &archival,
            "auto-prune" => &automatic,
            _ => &pruned,
        };
        let exchange = crate::recorded::Exchange::new(&recorded);
        let (status, body) = exchange.replay(&node.rpc().http, &stand_in.url(), &stand_in.cookie_path()).await;
        let is_unknown_call = body.contains("Method not found") && recorded["method"] != "nosuchmethod";
        if status == 404 && (body.is_empty() || is_unknown_call) {
            continue;
        }
        assert_eq!(status, exchange.status, "{line}");
        match (serde_json::from_str(&body), serde_json::from_str(&exchange.body)) {
            (Ok(ours @ (Value::Object(_) | Value::Array(_))), Ok(theirs)) => {
                assert!(agrees(&ours, &theirs), "{body}{line}")
            }
            _ => assert_eq!(body, exchange.body, "{line}"),
        }
        compared += 1;
    }
    assert_eq!(compared, 92, "the exchanges whose calls the stand-in offers");
}
