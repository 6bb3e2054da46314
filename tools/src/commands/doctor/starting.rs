//! Why a node that does not answer may have refused to start: settings that clash with pruning, or with each other.

use bridge_bitcoin::{Node, StartFailure};

use super::finding::{Check, Finding};
use super::indexes::INDEXES;
use super::node::{NODE, set};

pub(super) fn reasons_not_to_start(node: &Node) -> impl Iterator<Item = Finding> {
    let is_on = |key| node.conf_line(key).is_some_and(|line| line.is_on());
    let clashes = INDEXES.into_iter().filter(move |(name, _)| is_on("prune") && is_on(name)).map(|(name, flag)| {
        let fix = format!("{}; `gcblock run {flag}` takes its place", set(node, name, "0"));
        Check("txindex").problem(format!("Core does not start with prune and {name}")).fix(fix)
    });
    let refused = node.refused_settings().into_iter().map(|(cause, fix)| NODE.problem(cause).fix(fix));
    let without_rpc = node.conf_line("server").filter(|line| !line.is_on());
    let without_rpc = without_rpc.map(|_| NODE.problem("its RPC server is switched off").fix(set(node, "server", "1")));
    clashes.chain(refused).chain(without_rpc).chain(node.start_failure().and_then(|failure| in_its_log(node, failure)))
}

fn in_its_log(node: &Node, failure: StartFailure) -> Option<Finding> {
    match failure {
        StartFailure::FilterIndex => {
            let switch_off = match node.conf_line("blockfilterindex").filter(|line| line.value != "0") {
                Some(_) => set(node, "blockfilterindex", "0"),
                None => "take blockfilterindex off bitcoind's command line and out of settings.json".to_owned(),
            };
            let problem = Check("filter_index")
                .problem("Core did not start: it cannot build blockfilterindex once it has pruned");
            Some(
                problem
                    .fix(format!("{switch_off}; do not -reindex, since `gcblock run --filter-index` takes its place")),
            )
        }
        StartFailure::StaleWallet { lines, in_settings } => {
            let in_conf =
                lines.iter().map(|it| format!("line {} of {} (wallet={})", it.line, it.path.display(), it.value));
            let in_settings =
                in_settings.iter().map(|(path, names)| format!("{names:?} under \"wallet\" in {}", path.display()));
            let mut places: Vec<_> = in_conf.chain(in_settings).collect();
            if places.is_empty() {
                places.push("-wallet from bitcoind's command line".to_owned());
            }
            let problem = Check("wallet")
                .problem("Core did not start: a wallet that it loads last synced before its oldest block");
            Some(problem.fix(format!(
                "remove {}, and start bitcoind; do not -reindex, but load each wallet from its program through the \
                 gateway, or with `gcblock rescan --wallet NAME`, and then put the setting back",
                places.join(", and ")
            )))
        }
        _ => None,
    }
}
