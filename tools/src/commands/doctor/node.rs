//! The doctor's checks of Bitcoin Core.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bridge_bitcoin::{Node, Survey};
use overlay::status::IndexStatus;
use overlay::{Chain, ChainError, NodeInfo, PruneMode};
use tfr::Height;
use tfr::index::IndexKind;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::finding::{Check, Finding};
use super::{indexes, snapshot, starting, whitelist};

pub(super) const NODE: Check = Check("node");
pub(super) const PATIENCE: Duration = Duration::from_secs(15);
/// Core itself warns at this offset from its peers.
const MAX_CLOCK_OFFSET_SECS: u64 = 10 * 60;
/// No valid block is dated further ahead.
const MAX_BLOCK_LEAD_SECS: u64 = 2 * 3600;

/// What the sidecar is asked to do with the node.
pub(super) struct Needs<'a> {
    pub prune: bool,
    pub gateway: bool,
    /// As far as a running sidecar tells.
    pub is_in_group: bool,
    /// The indexes of the sidecar that is running, if it serves JSON-RPC.
    pub served_indexes: &'a [IndexStatus],
    /// The gateway's P2P port is on, with the node's own address if that was given.
    pub p2p: Option<Option<&'a str>>,
}

pub(super) async fn check(node: &Node, needs: &Needs<'_>) -> Vec<Finding> {
    let forbidden = match promptly(node, node.forbidden_methods()).await {
        Ok(forbidden) => forbidden,
        Err(error) => return [NODE.problem(error)].into_iter().chain(starting::reasons_not_to_start(node)).collect(),
    };
    let whitelist = whitelist::check(&forbidden, needs);
    let (info, survey) = match promptly(node, async { Ok((node.info().await?, node.survey().await?)) }).await {
        Ok(answers) => answers,
        Err(error) if forbidden.is_empty() => return vec![NODE.problem(error)],
        Err(error) => return [NODE.problem(error)].into_iter().chain(whitelist).collect(),
    };
    let exam = Exam { node, info, survey, prune: needs.prune, is_in_group: needs.is_in_group };
    let mut findings =
        vec![exam.state(), exam.version(), exam.prune_mode(), exam.rest(), exam.filters(needs), exam.clock()];
    findings.extend(indexes::check(node, &exam.survey, needs));
    findings.extend(whitelist);
    let snapshot = promptly(node, async { Ok(snapshot::check(node, &exam.info.chain).await) }).await;
    findings.extend(snapshot.unwrap_or_else(|error| Some(NODE.problem(error))));
    if let Some(address) = needs.p2p {
        findings.push(exam.p2p_port(address).await);
    }
    findings
}

async fn promptly<T>(node: &Node, asked: impl Future<Output = Result<T, ChainError>>) -> Result<T, ChainError> {
    let silent =
        || format!("the node at {} did not answer within 15 s: it is stuck, or its work queue is full", node.url());
    timeout(PATIENCE, asked).await.unwrap_or_else(|_| Err(ChainError::Unavailable(silent())))
}

/// Names the file and the line that must become `key=value`.
pub(super) fn set(node: &Node, key: &str, value: &str) -> String {
    node.how_to_set(key, value)
}

struct Exam<'a> {
    node: &'a Node,
    info: NodeInfo,
    survey: Survey,
    prune: bool,
    is_in_group: bool,
}

impl Exam<'_> {
    fn state(&self) -> Finding {
        let NodeInfo { chain, height, syncing, .. } = &self.info;
        let syncing = if *syncing { ", and still syncing" } else { "" };
        let text = format!("{} is at height {height} of {chain}{syncing}", self.node.url());
        if self.survey.network_active {
            return NODE.ok(text);
        }
        NODE.advice(format!("{text}, with its network switched off"))
            .fix("unless the sidecar has paused its download for lack of disk, run bitcoin-cli setnetworkactive true")
    }

    fn version(&self) -> Finding {
        let (check, version) = (Check("version"), self.survey.version);
        let name = format!("Bitcoin Core {}.{}", version / 10_000, version / 100 % 100);
        let finding = if version < Survey::VERSION_TELLING_SPENT {
            check.problem(format!("{name} cannot tell which outputs a block spends, so they cannot be archived"))
        } else if version < Survey::VERSION_TAKING_BLOCKS_BACK {
            check.advice(format!("{name} cannot take pruned blocks back, which rescan and restore --into-node need"))
        } else {
            return check.ok(name);
        };
        finding.fix("upgrade it to version 29 or later")
    }

    fn prune_mode(&self) -> Finding {
        let check = Check("prune");
        let finding = match self.info.prune_mode {
            PruneMode::Manual => return check.ok("the node prunes only when the sidecar tells it to"),
            PruneMode::Never if !self.prune => return check.ok("the node keeps every block, as --no-prune intends"),
            PruneMode::Never => check.advice("the node keeps every block: the sidecar will archive, and free nothing"),
            PruneMode::Automatic if !self.is_in_group => {
                let alone = "the node prunes by itself, which suits a sidecar that is alone; in a group it may drop \
                             spent outputs before they are archived";
                return check.ok(alone).fix(format!("only on joining a group, {}", set(self.node, "prune", "1")));
            }
            PruneMode::Automatic => check.advice(
                "the node prunes by itself: if sealing falls behind, it drops spent outputs that are not archived yet",
            ),
        };
        finding.fix(set(self.node, "prune", "1"))
    }

    fn rest(&self) -> Finding {
        let check = Check("rest");
        match (self.survey.has_rest, self.survey.has_rest_spent) {
            (true, true) => check.ok("blocks and spent outputs are read by REST"),
            (true, false) => check
                .advice(
                    "this node's REST has no spent outputs, so they are read by RPC: for all of mainnet, about \
                     49 hours of its CPU in place of 20 minutes",
                )
                .fix("upgrade Bitcoin Core to version 30 or later"),
            (false, _) => check
                .advice("it is off, so blocks and spent outputs are read by RPC, which is far slower")
                .fix(set(self.node, "rest", "1")),
        }
    }

    fn filters(&self, needs: &Needs<'_>) -> Finding {
        let check = Check("filter_index");
        let cost = "so a wallet's rescan must fetch every block";
        let kept = needs.served_indexes.iter().find(|index| index.name == IndexKind::Filters.name());
        let are_whole = kept.is_some_and(|index| index.whole);
        match self.survey.filter_index_synced {
            Some(true) => check.ok("a wallet's rescan fetches only the blocks that match"),
            Some(false) => check.ok("it is being built, and Core prunes no block that it still needs"),
            None if !needs.is_in_group && self.info.first_block > Height(0) && !are_whole => {
                check.advice(format!("it is off, {cost}; Core cannot be given it now that blocks are pruned")).fix(
                    "do not set blockfilterindex, or Core will not start; in a group, --filter-index gets the filters",
                )
            }
            None if kept.is_some() => {
                check.ok("the sidecar keeps the filters, so a wallet's rescan fetches only the blocks that match")
            }
            None if self.info.first_block > Height(0) => check
                .advice(format!("it is off, {cost}; Core cannot be given it now that blocks are pruned"))
                .fix("run the sidecar with --filter-index; do not set blockfilterindex, or Core will not start"),
            None => check.advice(format!("it is off, {cost}; it can be built only before the first prune")).fix(set(
                self.node,
                "blockfilterindex",
                "1",
            )),
        }
    }

    fn clock(&self) -> Finding {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        clock(self.survey.clock_offset, self.survey.tip_time.unwrap_or(0).saturating_sub(now))
    }

    async fn p2p_port(&self, given: Option<&str>) -> Finding {
        let check = Check("node_p2p");
        let address = given.map_or_else(|| self.node.p2p_address(&self.info.chain), str::to_owned);
        match timeout(PATIENCE, TcpStream::connect(&address)).await.unwrap_or_else(|late| Err(late.into())) {
            Ok(_) => check.ok(format!("the node takes P2P connections at {address}")),
            Err(error) => check
                .problem(format!("--p2p-listen needs the node's own P2P port, and {address} gives: {error}"))
                .fix(format!("name the port with --bitcoin-p2p, or {}", set(self.node, "listen", "1"))),
        }
    }
}

/// Judges by how many seconds the node's peers, and its best block, are ahead of this machine.
fn clock(peers_lead: Option<i64>, block_lead: u64) -> Finding {
    let check = Check("clock");
    let span = |seconds| humantime::format_duration(Duration::from_secs(seconds));
    let finding = match peers_lead {
        _ if block_lead > MAX_BLOCK_LEAD_SECS => {
            check.problem(format!("it is {} behind the node's best block", span(block_lead)))
        }
        Some(lead) if lead.unsigned_abs() > MAX_CLOCK_OFFSET_SECS => {
            let side = if lead > 0 { "behind" } else { "ahead of" };
            check.problem(format!("it is {} {side} the node's peers", span(lead.unsigned_abs())))
        }
        Some(lead) => {
            return check.ok(format!("it is within {} of the node's peers", span(lead.unsigned_abs().max(1))));
        }
        None => return check.advice("the node has no peers to compare it with"),
    };
    finding.fix("set the time, and keep it right: timedatectl set-ntp true")
}

#[cfg(test)]
mod tests {
    use super::super::finding::Verdict;
    use super::*;

    #[test]
    fn a_clock_is_wrong_if_peers_or_the_best_block_say_so() {
        for (peers, block, verdict, words) in [
            (Some(-600), 7200, Verdict::Ok, "within 10m"),
            (Some(-601), 0, Verdict::Problem, "10m 1s ahead of"),
            (Some(3600), 0, Verdict::Problem, "1h behind"),
            (None, 7201, Verdict::Problem, "best block"),
            (None, 0, Verdict::Advice, "no peers"),
        ] {
            let finding = clock(peers, block);
            assert!(finding.verdict == verdict && finding.to_string().contains(words), "{finding}");
        }
    }
}
