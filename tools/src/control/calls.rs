//! `POST /v1/call`: the operator's commands, as JSON.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse as _, Response};
use bridge_bitcoin::{NodeOptions, height_of};
use grouping::{FORMAT_LEVEL, Invites, MemberId, Policy};
use overlay::{Archive as _, Chain as _, CommandError, FilterPart};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tfr::index::IndexKind;
use tfr::{BlockHash, Heights, Layout, PlanRequest, RecordKind};

use super::{Controls, failure};

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "call", rename_all = "snake_case")]
pub(crate) enum Call {
    Setup,
    Create {
        layout: Layout,
        policy: Policy,
        #[serde(default)]
        format_level: Option<u16>,
    },
    Invite {
        valid_for: Duration,
    },
    SeekApproval {
        ticket: String,
    },
    Join {
        ticket: String,
    },
    JoinNearest {
        via: Vec<String>,
    },
    JoinByBootstrap {
        address: String,
    },
    Leave {
        force: bool,
    },
    Stay,
    Recover {
        without: Vec<MemberId>,
    },
    Measure {
        request: PlanRequest,
    },
    ReshapeCost {
        layout: Layout,
    },
    Reshape {
        layout: Layout,
    },
    SetPolicy {
        policy: Policy,
    },
    SetInvites {
        invites: Invites,
    },
    RaiseFormat {
        level: u16,
    },
    Evict {
        member: MemberId,
    },
    Expel {
        member: MemberId,
    },
    ProposalCost {
        id: String,
    },
    Approve {
        id: String,
    },
    Withdraw,
    Verify {
        deep: bool,
    },
    HeightOf {
        hash: BlockHash,
    },
    KeepInNode {
        heights: Heights,
        keep_for: Duration,
    },
    LendToNode {
        heights: Heights,
        keep_for: Duration,
    },
    /// They come as hex.
    BlockFilters {
        heights: Heights,
        part: FilterPart,
    },
    CancelRescan {
        wallet: String,
    },
    SetFillPast {
        fills: bool,
    },
    HasPeers,
}

/// What a command needs to know of the sidecar before it starts.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Setup {
    pub(crate) node: NodeOptions,
    pub(crate) chain: Option<String>,
    pub(crate) policy: Option<Policy>,
    pub(crate) layout: Option<Layout>,
    pub(crate) blocks: Option<Heights>,
    pub(crate) spent: Option<Heights>,
    #[serde(default)]
    pub(crate) has_filters: bool,
}

pub(super) async fn answer(State(controls): State<Arc<Controls>>, Json(call): Json<Call>) -> Response {
    match carry_out(&controls, call).await {
        Ok(value) => Json(value).into_response(),
        Err(error) => failure(StatusCode::CONFLICT, crate::output::explain(&error)),
    }
}

async fn carry_out(controls: &Controls, call: Call) -> anyhow::Result<Value> {
    let sidecar = &controls.sidecar;
    let done = |outcome: Result<(), CommandError>| outcome.map(|()| Value::Null);
    Ok(match call {
        Call::Setup => json!(Setup {
            node: controls.node_options.clone(),
            chain: sidecar.group().map(|group| group.chain().to_owned()),
            policy: sidecar.group().map(|group| group.policy().clone()),
            layout: sidecar.group().map(|group| group.current_shape().layout().clone()),
            blocks: sidecar.heights(RecordKind::Block),
            spent: sidecar.heights(RecordKind::Spent),
            has_filters: sidecar.keeps_index(IndexKind::Filters),
        }),
        Call::Create { layout, policy, format_level } => {
            json!(sidecar.create_group_at(format_level.unwrap_or(FORMAT_LEVEL), layout, policy).await?.to_string())
        }
        Call::Invite { valid_for } => json!(sidecar.invite(valid_for)?.to_string()),
        Call::SeekApproval { ticket } => json!(sidecar.seek_approval(&ticket.parse()?).await?),
        Call::Join { ticket } => json!(sidecar.join(&ticket.parse()?).await?.to_string()),
        Call::JoinNearest { via } => json!(controls.finder.join_nearest(&via).await?),
        Call::JoinByBootstrap { address } => json!(controls.finder.join_by_bootstrap(&address).await?),
        Call::Leave { force } => done(sidecar.leave(force).await)?,
        Call::Stay => done(sidecar.stay().await)?,
        Call::Recover { without } => json!(sidecar.recover(without).await?),
        Call::Measure { request } => json!(sidecar.measured(request).await?),
        Call::ReshapeCost { layout } => json!(sidecar.reshape_cost(&layout)?),
        Call::Reshape { layout } => done(sidecar.reshape(layout).await)?,
        Call::SetPolicy { policy } => json!(sidecar.set_policy(policy).await?),
        Call::SetInvites { invites } => json!(sidecar.set_invites(invites).await?),
        Call::SetFillPast { fills } => json!(sidecar.set_fill_past(fills).await?),
        Call::HasPeers => json!(controls.node.has_peers().await),
        Call::RaiseFormat { level } => json!(sidecar.raise_format(level).await?),
        Call::Evict { member } => json!(sidecar.evict(member).await?),
        Call::Expel { member } => json!(sidecar.expel(member).await?),
        Call::ProposalCost { id } => json!(sidecar.proposal_cost(&id)?),
        Call::Approve { id } => done(sidecar.approve(&id).await)?,
        Call::Withdraw => done(sidecar.withdraw().await)?,
        Call::Verify { deep } => json!(sidecar.verify(deep).await?),
        Call::HeightOf { hash } => json!(height_of(sidecar, &controls.node, hash).await?),
        Call::BlockFilters { heights, part } => {
            sidecar.block_filters(heights, part).await?.into_iter().map(hex::encode).collect()
        }
        Call::CancelRescan { wallet } => json!(controls.gateway.cancel_rescan(&wallet)),
        Call::LendToNode { heights, keep_for } => {
            done(sidecar.lend_to_node(heights, keep_for).await.map_err(Into::into))?
        }
        Call::KeepInNode { heights, keep_for } => {
            done(sidecar.keep_in_node(heights, keep_for).await.map_err(Into::into))?
        }
    })
}
