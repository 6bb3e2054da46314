//! A client that reads blocks and transactions through the members' gateways all the while, and checks each answer.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use gcblock_tests::core::{Core, call};
use parking_lot::Mutex;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IteratorRandom as _;
use rand::{RngExt as _, SeedableRng as _};
use serde_json::json;

/// A gateway, from one start of its sidecar or node to the next.
#[derive(Clone, PartialEq)]
pub(super) struct Door {
    pub(super) address: SocketAddr,
    pub(super) login: String,
    /// Tells this opening from the last, which may have had the same address.
    pub(super) serial: u64,
}

#[derive(Default)]
pub(super) struct Doors {
    /// By member. One is taken out before anything is done to its sidecar or its node.
    pub(super) open: BTreeMap<usize, Door>,
    /// Every node behind an open door has the blocks up to here.
    pub(super) height: u32,
    pub(super) is_over: bool,
}

#[derive(Debug, Default)]
pub(super) struct Tally {
    pub(super) blocks: u32,
    pub(super) transactions: u32,
    /// Look-ups that were told to try again.
    pub(super) put_off: u32,
}

/// Behind a door that stays open, a block must come. A transaction may be put off, and must never be denied.
pub(super) fn read_until_over(doors: &Mutex<Doors>, archival: &Core, seed: u64) -> Tally {
    let (mut dice, mut tally) = (Xoshiro256PlusPlus::seed_from_u64(seed), Tally::default());
    while !doors.lock().is_over {
        std::thread::sleep(Duration::from_millis(50));
        let (member, door, height) = {
            let doors = doors.lock();
            let (&member, door) = doors.open.iter().choose(&mut dice).unwrap();
            (member, door.clone(), dice.random_range(1..=doors.height))
        };
        let hash = archival.call("getblockhash", json!([height])).unwrap();
        let txids = archival.call("getblock", json!([hash, 1])).unwrap()["tx"].take();
        let txid = txids.as_array().unwrap().iter().choose(&mut dice).unwrap();
        for (method, params) in [("getblock", json!([hash, 0])), ("getrawtransaction", json!([txid]))] {
            let about = format!("member {member}, {method} at height {height}");
            match call(door.address, "/", &door.login, method, params.clone()) {
                Ok(answer) => {
                    assert_eq!(Ok(answer), archival.call(method, params), "{about}");
                    *if method == "getblock" { &mut tally.blocks } else { &mut tally.transactions } += 1;
                }
                Err(error) => {
                    assert!(!error.contains("No such mempool or blockchain"), "{about}: {error}");
                    let was_disturbed = doors.lock().open.get(&member) != Some(&door);
                    assert!(was_disturbed || method != "getblock", "{about}: {error}");
                    tally.put_off += u32::from(!was_disturbed);
                }
            }
        }
    }
    tally
}
