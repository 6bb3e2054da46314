//! The doctor's check of the node's `rpcwhitelist`.

use std::collections::BTreeMap;

use bridge_bitcoin::{Feature, Method};

use super::finding::{Check, Finding};
use super::node::Needs;

const WHITELIST: Check = Check("rpcwhitelist");

/// A finding for each feature that lacks a method. It is a problem if the sidecar is asked to use that feature.
pub(super) fn check(forbidden: &[Method], needs: &Needs<'_>) -> Vec<Finding> {
    if forbidden.is_empty() {
        return vec![WHITELIST.ok("the node allows every call that gcblock makes")];
    }
    let mut by_feature = BTreeMap::<Feature, Vec<&str>>::new();
    for method in forbidden {
        method.needed_for().iter().for_each(|&feature| by_feature.entry(feature).or_default().push(method.name()));
    }
    // An old node answers an address that it does not allow in the same way.
    let or_address = if forbidden == Method::ALL { "; or let this machine in with rpcallowip" } else { "" };
    let finding = |(feature, methods): (Feature, Vec<&str>)| {
        let text = format!("the node forbids {}, needed for {feature}", methods.join(", "));
        let is_in_use = match feature {
            Feature::Archiving => true,
            Feature::Pruning => needs.prune,
            Feature::Gateway => needs.gateway,
            _ => false,
        };
        let finding = if is_in_use { WHITELIST.problem(text) } else { WHITELIST.advice(text) };
        // A second line for a user narrows its list.
        finding.fix(format!(
            "add {} to each rpcwhitelist line of gcblock's RPC user, and restart bitcoind{or_address}",
            methods.join(",")
        ))
    };
    by_feature.into_iter().map(finding).collect()
}
