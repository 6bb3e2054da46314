//! Talking to the sidecar that runs on a data directory.

use std::io;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context as _, bail};
use async_trait::async_trait;
use bridge_bitcoin::NodeOptions;
use bytes::Bytes;
use overlay::{Archive, FilterPart, ReadError};
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use serde::de::DeserializeOwned;
use tfr::index::IndexKind;
use tfr::{BlockHash, Height, Heights, RecordKind};

use crate::control::{Call, ControlCard, Failure, Frame, Frames, Report, Setup};
use crate::output;

pub(crate) const GONE: &str = "the sidecar stopped answering; see its log";
/// For a question that takes the sidecar no work.
const PATIENCE: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(200);

struct Connection {
    http: reqwest::Client,
    card: ControlCard,
}

pub(crate) struct Client {
    connection: Connection,
    /// As it was on connecting.
    pub(crate) setup: Setup,
}

impl Connection {
    fn request(&self, method: Method, route: &str) -> RequestBuilder {
        self.http.request(method, format!("http://{}/v1/{route}", self.card.address)).bearer_auth(&self.card.token)
    }

    fn call(&self, call: &Call) -> RequestBuilder {
        self.request(Method::POST, "call").json(call)
    }
}

async fn complaint(response: Response) -> String {
    let status = response.status();
    let other_version = |_| format!("the sidecar answered {status}; if gcblock was upgraded, restart the sidecar");
    response.json::<Failure>().await.map_or_else(other_version, |failure| failure.error)
}

pub(crate) async fn send(request: RequestBuilder) -> anyhow::Result<Response> {
    let response = request.send().await.map_err(reqwest::Error::without_url).context(GONE)?;
    if response.status().is_success() { Ok(response) } else { bail!(complaint(response).await) }
}

pub(crate) async fn fetch<T: DeserializeOwned>(request: RequestBuilder) -> anyhow::Result<T> {
    send(request).await?.json().await.map_err(reqwest::Error::without_url).context(GONE)
}

impl Client {
    pub(crate) async fn connect(datadir: &Path) -> anyhow::Result<Self> {
        let not_running =
            || format!("no sidecar is running on {}; start `gcblock run`, or give its --datadir", datadir.display());
        let card = ControlCard::read(datadir)?.with_context(not_running)?;
        let connection = Connection { http: reqwest::Client::builder().no_proxy().build()?, card };
        let setup = fetch(connection.call(&Call::Setup).timeout(PATIENCE)).await?;
        Ok(Self { connection, setup })
    }

    pub(crate) fn node_options(&self) -> &NodeOptions {
        &self.setup.node
    }

    /// A request to a route under `/v1`.
    pub(crate) fn request(&self, method: Method, route: &str) -> RequestBuilder {
        self.connection.request(method, route)
    }

    pub(crate) async fn report(&self) -> anyhow::Result<Report> {
        fetch(self.request(Method::GET, "status").timeout(PATIENCE)).await
    }

    pub(crate) async fn call<T: DeserializeOwned>(&self, call: &Call) -> anyhow::Result<T> {
        fetch(self.connection.call(call)).await
    }

    /// Polls the status until `done` gives something, and shows the activities with these names meanwhile.
    pub(crate) async fn watch<T>(
        &self,
        activities: &[&str],
        mut done: impl FnMut(&Report) -> anyhow::Result<Option<T>>,
    ) -> anyhow::Result<T> {
        let mut bar = None;
        loop {
            let report = self.report().await?;
            if let Some(outcome) = done(&report)? {
                return Ok(outcome);
            }
            if let Some(activity) = report.status.activities.iter().find(|it| activities.contains(&it.name.as_str())) {
                output::show_activity(bar.get_or_insert_with(|| output::progress_bar("", 0)), activity);
            }
            tokio::time::sleep(POLL).await;
        }
    }

    /// Hands over every block at `heights`, upward, or fails. Gives how many did not come from the group.
    pub(crate) async fn restore(
        &self,
        heights: Heights,
        with_peers: bool,
        mut take: impl FnMut(Height, Bytes) -> anyhow::Result<()>,
    ) -> anyhow::Result<u64> {
        let route = format!("records?kind=Block&first={}&last={}&peers={with_peers}", heights.first(), heights.last());
        let mut not_from_group = 0;
        let (mut response, mut frames) = (send(self.request(Method::GET, &route)).await?, Frames::default());
        for height in heights.iter() {
            loop {
                match frames.pop() {
                    Some(Frame::Record(block)) => break take(height, block)?,
                    Some(Frame::NotFromGroup(block)) => {
                        not_from_group += 1;
                        break take(height, block)?;
                    }
                    Some(Frame::Failed(why)) => bail!(why),
                    None => frames.push(&response.chunk().await.ok().flatten().context(GONE)?),
                }
            }
        }
        Ok(not_from_group)
    }
}

#[async_trait]
impl Archive for Client {
    fn heights(&self, kind: RecordKind) -> Option<Heights> {
        match kind {
            RecordKind::Block => self.setup.blocks,
            RecordKind::Spent => self.setup.spent,
            RecordKind::File => None,
        }
    }

    async fn read(&self, kind: RecordKind, height: Height, hash: BlockHash) -> Result<Bytes, ReadError> {
        let gone = |_| ReadError::Unavailable(GONE.to_owned());
        let request =
            self.request(Method::GET, &format!("record?kind={kind:?}&height={height}&hash={hash}&peers=true"));
        let response = request.send().await.map_err(gone)?;
        match response.status() {
            StatusCode::OK => response.bytes().await.map_err(gone),
            StatusCode::NOT_FOUND => Err(ReadError::NotArchived(complaint(response).await)),
            _ => Err(ReadError::Unavailable(complaint(response).await)),
        }
    }

    async fn has_peers(&self) -> bool {
        self.call(&Call::HasPeers).await.unwrap_or(false)
    }

    /// Commands use only the filters.
    fn keeps_index(&self, kind: IndexKind) -> bool {
        kind == IndexKind::Filters && self.setup.has_filters
    }

    async fn block_filters(&self, heights: Heights, part: FilterPart) -> Result<Vec<Bytes>, ReadError> {
        let read = async {
            let texts: Vec<String> = self.call(&Call::BlockFilters { heights, part }).await?;
            texts.into_iter().map(|text| Ok(hex::decode(text)?.into())).collect::<anyhow::Result<_>>()
        };
        read.await.map_err(|error| ReadError::Unavailable(output::explain(&error)))
    }

    async fn keep_in_node(&self, heights: Heights, keep_for: Duration) -> io::Result<()> {
        self.call(&Call::KeepInNode { heights, keep_for }).await.map_err(io::Error::other)
    }

    async fn lend_to_node(&self, heights: Heights, keep_for: Duration) -> io::Result<()> {
        self.call(&Call::LendToNode { heights, keep_for }).await.map_err(io::Error::other)
    }
}
