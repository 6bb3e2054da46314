//! Loading a wallet that last synced before the node's oldest block. Core needs the whole gap at once.

use overlay::Chain as _;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tfr::{Height, Heights};

use super::put_back::{Hold, keeping};
use super::rescan::{Progress, RescanError, Run};
use super::scan::KEEP_WINDOW;
use crate::node::rpc::{Refusal, RpcError, code};
use crate::{Method, Node};

/// A call of `loadwallet`, or with a `backup` of `restorewallet`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LoadCall {
    pub backup: Option<String>,
    pub load_on_startup: Option<bool>,
}

/// The words around the option's name may be translated.
pub(crate) fn is_too_old(refusal: &Refusal) -> bool {
    refusal.code == code::WALLET && refusal.message.contains("-reindex")
}

/// Core's answer if blocks go while it loads the wallet, as those do that were put back for another.
pub(crate) fn has_lost_blocks(refusal: &Refusal) -> bool {
    refusal.code == code::WALLET && refusal.message.contains("Failed to rescan the wallet during initialization")
}

impl LoadCall {
    /// The node's own answer. `None` if the wallet needs older blocks than it has.
    pub(super) async fn attempt(
        &self,
        node: &Node,
        wallet: &str,
    ) -> Result<Option<Result<Value, Refusal>>, RescanError> {
        let (method, params) = match &self.backup {
            Some(backup) => (Method::RestoreWallet, json!([wallet, backup, self.load_on_startup])),
            None => (Method::LoadWallet, json!([wallet, self.load_on_startup])),
        };
        match node.rpc().call_at("/", None, method, params).await {
            Ok(result) => Ok(Some(Ok(result))),
            Err(RpcError::Refused { refusal, .. }) => Ok((!is_too_old(&refusal)).then_some(Err(refusal))),
            Err(RpcError::NoAnswer(error)) => Err(error.into()),
        }
    }
}

impl Run<'_> {
    /// Makes sure that the wallet is loaded, and tells whether that took old blocks.
    pub(super) async fn load(&mut self) -> Result<bool, RescanError> {
        match self.wallet.transactions().await {
            Ok(Some(_)) => return Ok(false),
            Ok(None) => {}
            Err(error) if error.is(code::NO_SUCH_METHOD, "") => return Err(RescanError::NoWallets),
            Err(error) => return Err(error.into()),
        }
        let call = LoadCall { backup: None, load_on_startup: None };
        let (answer, had_gap) = match call.attempt(self.node, self.wallet.name).await? {
            Some(answer) => (answer, false),
            None => (self.fill_gap(&call).await?, true),
        };
        self.release().await?;
        match answer {
            Ok(_) => Ok(had_gap),
            Err(refusal) if refusal.code == code::NO_SUCH_WALLET => {
                Err(RescanError::NoSuchWallet(self.wallet.name.to_owned()))
            }
            Err(refusal) => Err(RpcError::Refused { method: Method::LoadWallet, refusal }.into()),
        }
    }

    /// Core does not say when the wallet last synced, so this goes down until Core has another answer to `call`.
    pub(super) async fn fill_gap(&mut self, call: &LoadCall) -> Result<Result<Value, Refusal>, RescanError> {
        let info = self.node.info().await?;
        let (mut low, floor) = (info.first_block, self.first_available(info.first_block).await);
        let (target, mut least_bytes) = (self.node.prune_target().await?, info.disk_bytes);
        // The first window reaches into the blocks that the node holds, in case it prunes some just now.
        let mut last = info.height;
        loop {
            let first = Height(low.0.saturating_sub(self.options.window.get())).max(floor);
            let window = Heights::new(first, last).filter(|_| first < low).ok_or(RescanError::OlderThanArchive(low))?;
            if self.is_over_limit().await? {
                return Err(RescanError::GapTooLarge(low));
            }
            least_bytes += self.lend(window, KEEP_WINDOW).await?.bytes;
            self.show(Progress::FillingGap { from: first });
            // The lowest window holds up all pruning above it, so only that one's time is renewed.
            let attempt = async { Ok(call.attempt(self.node, self.wallet.name).await) };
            if let Some(answer) = keeping(self.archive, window, Hold::Lent(KEEP_WINDOW), attempt).await?? {
                return Ok(answer);
            }
            // A node that prunes by itself ignores holds. Once it has dropped anything, the gap cannot be closed.
            if let Some(target) = target
                && self.node.info().await?.disk_bytes < least_bytes
            {
                return Err(RescanError::BeyondPruneTarget(target));
            }
            (low, last) = (first, Height(first.0.saturating_sub(1)));
        }
    }
}
