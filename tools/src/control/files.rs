//! `/v1/files`: commands about files as JSON, and their bytes in the frames of `/v1/records`.
//!
//! An upload's first frame describes the file. In both directions an empty frame marks the end, so a stream that
//! is cut off never looks whole.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use axum::body::{Body, BodyDataStream};
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse as _, Response};
use axum::routing::post;
use axum::{Json, Router};
use bytes::Bytes;
use futures::{StreamExt as _, stream};
use grouping::files::RuleChange;
use overlay::{NewFile, Sidecar};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Controls, Frame, Frames, failure};

/// An `id` is the start of a file's ID, in lower-case hex.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "call", rename_all = "snake_case")]
pub(crate) enum FileCall {
    Check { new: NewFile },
    List,
    Info { id: String },
    Health { id: String },
    Rules { id: String, change: RuleChange },
    Remove { id: String },
    EndRead { id: String },
}

#[derive(Deserialize)]
struct Named {
    id: String,
}

pub(super) fn routes() -> Router<Arc<Controls>> {
    Router::new().route("/files/call", post(answer)).route("/files", post(put).get(get))
}

fn refusal(error: anyhow::Error) -> Response {
    failure(StatusCode::CONFLICT, crate::output::explain(&error))
}

async fn answer(State(controls): State<Arc<Controls>>, Json(call): Json<FileCall>) -> Result<Json<Value>, Response> {
    carry_out(&controls.sidecar, call).await.map(Json).map_err(refusal)
}

async fn carry_out(sidecar: &Sidecar, call: FileCall) -> anyhow::Result<Value> {
    Ok(match call {
        FileCall::Check { new } => json!(sidecar.check_file(&new).await?),
        FileCall::List => json!(sidecar.files().await?),
        FileCall::Info { id } => json!(sidecar.find_file(&id).await?.1),
        FileCall::Health { id } => json!(sidecar.file_health(sidecar.find_file(&id).await?.0).await?),
        FileCall::Rules { id, change } => {
            json!(sidecar.change_file_rules(sidecar.find_file(&id).await?.0, change).await?)
        }
        FileCall::Remove { id } => json!(sidecar.remove_file(sidecar.find_file(&id).await?.0).await?),
        FileCall::EndRead { id } => json!(sidecar.end_read(sidecar.find_file(&id).await?.0).await?),
    })
}

struct Incoming {
    body: BodyDataStream,
    frames: Frames,
}

impl Incoming {
    async fn next(&mut self) -> io::Result<Bytes> {
        loop {
            match self.frames.pop() {
                Some(Frame::Record(bytes)) => return Ok(bytes),
                Some(Frame::Failed(why)) => return Err(io::Error::other(why)),
                Some(Frame::NotFromGroup(_)) => return Err(io::ErrorKind::InvalidData.into()),
                None => {
                    self.frames.push(&self.body.next().await.and_then(Result::ok).ok_or(io::ErrorKind::UnexpectedEof)?)
                }
            }
        }
    }

    async fn put(&mut self, sidecar: &Sidecar) -> anyhow::Result<String> {
        let new = serde_json::from_slice(&self.next().await?)?;
        let bytes = stream::try_unfold(self, |incoming| async move {
            let bytes = incoming.next().await?;
            Ok((!bytes.is_empty()).then_some((bytes, incoming)))
        });
        Ok(sidecar.put_file(new, bytes.boxed()).await?.to_string())
    }
}

async fn put(State(controls): State<Arc<Controls>>, body: Body) -> Result<Json<String>, Response> {
    let mut incoming = Incoming { body: body.into_data_stream(), frames: Frames::default() };
    let outcome = incoming.put(&controls.sidecar).await;
    // A client that is still sending would see a broken connection in place of the reason.
    while let Some(Ok(_)) = incoming.body.next().await {}
    outcome.map(Json).map_err(refusal)
}

async fn get(State(controls): State<Arc<Controls>>, Query(Named { id }): Query<Named>) -> Response {
    let stripes = match async { controls.sidecar.get_file(controls.sidecar.find_file(&id).await?.0).await }.await {
        Ok(stripes) => stripes,
        Err(error) => return refusal(error.into()),
    };
    let frames = stripes.map(|stripe| stripe.map_or_else(|error| Frame::Failed(error.to_string()), Frame::Record));
    let parts = frames.chain(stream::iter([Frame::Record(Bytes::new())])).flat_map(|it| stream::iter(it.parts()));
    Body::from_stream(parts.map(Ok::<_, Infallible>)).into_response()
}
