//! A view of a group of one, with a real disk and neither node nor network, for tests that build one part alone.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use grouping::{FORMAT_LEVEL, Genesis, Group, MemberId, Policy, SecretKey};
use tempfile::TempDir;
use tfr::{BlockHash, Height, Heights, PlanRequest, RecordKind, Scheme};

use super::View;
use crate::context::{Context, Parts};
use crate::ports::{Access, Chain, ChainError, Header, Lane, Link, NodeInfo, SystemHost, Transport, TransportError};
use crate::runtime::Settings;
use crate::store::DataDir;

pub(crate) struct Alone {
    pub(crate) context: Arc<Context>,
    pub(crate) view: Arc<View>,
    _folder: TempDir,
}

impl Alone {
    pub(crate) fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let parts = Parts {
            identity: SecretKey::from_seed([1; 32]),
            settings: Settings::default(),
            disk: Arc::new(DataDir::open(folder.path()).unwrap().0),
            chain: Arc::new(Absent),
            transport: Arc::new(Absent),
            host: Arc::new(SystemHost::new(1, || None)),
        };
        let context = Arc::new(Context::open(parts).unwrap());
        context.store.table.forget_log([2; 32]).unwrap();
        let genesis = Genesis {
            format_level: FORMAT_LEVEL,
            chain: "regtest".to_owned(),
            time: context.now().wall,
            policy: Policy::default(),
            layout: tfr::plan(&PlanRequest::new(Scheme::Bft, 4, None)).unwrap(),
            founder: context.me,
            vote_key: context.stored_vote_key().unwrap().public(),
            profile: context.settings.profile.clone(),
        };
        let view = View::open(&context, Group::new(&genesis).unwrap()).unwrap();
        Self { context, view, _folder: folder }
    }
}

struct Absent;

fn no_node<T>() -> Result<T, ChainError> {
    Err(ChainError::Unavailable("there is no node".to_owned()))
}

#[async_trait]
impl Chain for Absent {
    async fn info(&self) -> Result<NodeInfo, ChainError> {
        no_node()
    }

    async fn headers(&self, _: Heights) -> Result<Option<Vec<Header>>, ChainError> {
        no_node()
    }

    async fn record(&self, _: RecordKind, _: BlockHash) -> Result<Option<Bytes>, ChainError> {
        no_node()
    }

    async fn prune(&self, _: Height) -> Result<(), ChainError> {
        no_node()
    }

    async fn set_downloading(&self, _: bool) -> Result<(), ChainError> {
        no_node()
    }

    fn link(&self, _: &Header) -> Link {
        unreachable!("without a node or a network there are no headers")
    }

    fn check_block(&self, _: &str, _: Height, _: &Header, _: &[u8]) -> Result<(), String> {
        Err("there is no chain".to_owned())
    }

    fn check_spent(&self, _: &[u8]) -> Result<(), String> {
        Err("there is no chain".to_owned())
    }
}

#[async_trait]
impl Transport for Absent {
    async fn request(&self, _: MemberId, _: Lane, _: Bytes, _: Duration) -> Result<Bytes, TransportError> {
        Err(TransportError::Unreachable("there is no network".to_owned()))
    }

    fn learn(&self, _: MemberId, _: &[String]) {}

    fn set_access(&self, _: Access) {}

    fn addresses(&self) -> Vec<String> {
        Vec::new()
    }

    fn reached(&self) -> String {
        "not at all".to_owned()
    }
}
