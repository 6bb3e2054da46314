//! The doctor's checks of the indexes with which Core refuses to prune, and the way over to the sidecar's.

use bridge_bitcoin::{Node, Survey};

use super::finding::{Check, Finding};
use super::node::{Needs, set};

/// Each one's name in Core, and the flag that replaces it.
pub(super) const INDEXES: [(&str, &str); 2] = [("txindex", "--txindex"), ("txospenderindex", "--spender-index")];

pub(super) fn check(node: &Node, survey: &Survey, needs: &Needs<'_>) -> Vec<Finding> {
    let [txindex, spender_index] = INDEXES;
    let mut findings = vec![of_one(node, txindex, survey.has_txindex, needs)];
    findings.extend(survey.has_spender_index.then(|| of_one(node, spender_index, true, needs)));
    findings
}

/// Clients must move to the gateway while the node still has its index, which answers for ours until that is whole.
fn of_one(node: &Node, (name, flag): (&'static str, &str), is_in_node: bool, needs: &Needs<'_>) -> Finding {
    let (check, ours) = (Check(name), needs.served_indexes.iter().find(|index| index.name == name));
    let switch_off = || format!("{}; then delete the node's folder indexes/{name}", set(node, name, "0"));
    let cannot_prune = "Core cannot prune with it";
    match ours {
        Some(ours) if !is_in_node && ours.whole => check.ok("the sidecar's is whole, and the gateway answers from it"),
        Some(_) if !is_in_node => check.advice("the sidecar's is not whole yet, so some look-ups are told to come again"),
        None if !is_in_node => check.ok(format!("it is off, as pruning requires; `gcblock run {flag}` keeps one instead")),
        _ if !needs.prune && ours.is_none() => check.ok("it is on, which does no harm with --no-prune"),
        Some(ours) if ours.whole => check
            .advice(format!("{cannot_prune}, and the sidecar's is whole, so it can go"))
            .fix(format!("see that every client uses the gateway's port; then, {}", switch_off())),
        Some(ours) => check
            .advice(format!("{cannot_prune}, and the sidecar's has {} of {} blocks", ours.blocks, ours.chain_blocks))
            .fix("point every client at the gateway's port now, and keep the node's index until this check says that it can go"),
        None => check.advice(cannot_prune).fix(format!(
            "to move over without a gap, run the sidecar with {flag} and --rpc-listen, point every client at that port, \
             and run doctor again; if no client needs the index, {}",
            switch_off()
        )),
    }
}
