//! Core's HTTP interface: JSON-RPC calls under our own credentials, and REST.

use std::error::Error;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use overlay::{Bounded, ChainError};
use reqwest::{RequestBuilder, Response, StatusCode, Url};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::Method;

/// Core can be busy for minutes while it writes its coins to a slow disk.
const CALL_TIMEOUT: Duration = Duration::from_secs(300);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Well under the 30 s after which Core closes an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// The backoff while Core's work queue is full. Core logs each refusal, so we do not hammer it.
const FIRST_BUSY_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_BUSY_PAUSE: Duration = Duration::from_millis(500);

/// Core's error codes.
pub(crate) mod code {
    pub(crate) const MISC: i64 = -1;
    pub(crate) const TYPE: i64 = -3;
    pub(crate) const WALLET: i64 = -4;
    pub(crate) const NOT_FOUND: i64 = -5;
    pub(crate) const INVALID_PARAMETER: i64 = -8;
    pub(crate) const WALLET_LOCKED: i64 = -13;
    pub(crate) const NO_SUCH_WALLET: i64 = -18;
    pub(crate) const WARMING_UP: i64 = -28;
    pub(crate) const INVALID_REQUEST: i64 = -32600;
    pub(crate) const NO_SUCH_METHOD: i64 = -32601;
    pub(crate) const INTERNAL: i64 = -32603;
    pub(crate) const PARSE: i64 = -32700;
}

/// It holds a password, so it has no `Debug`.
#[derive(Clone)]
pub(super) enum Credentials {
    Cookie(PathBuf),
    Password { user: String, password: String },
}

impl Credentials {
    /// Core writes a new cookie at each start, so the file is read for every request.
    fn current(&self) -> Result<(String, String), ChainError> {
        let path = match self {
            Self::Password { user, password } => return Ok((user.clone(), password.clone())),
            Self::Cookie(path) => path,
        };
        let shown = path.display();
        let bytes = std::fs::read(path).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => ChainError::Unavailable(format!(
                "there is no cookie at {shown}: start bitcoind, or name its data directory with --bitcoin-datadir"
            )),
            _ => ChainError::Unauthorized(format!(
                "cannot read the cookie {shown}: {error}; run as the node's user, \
                 or join its group and put rpccookieperms=group in bitcoin.conf"
            )),
        })?;
        let text = grouping::text::decode(&bytes).unwrap_or_default();
        let (user, password) = text.trim().split_once(':').ok_or_else(|| {
            ChainError::Unauthorized(format!("{shown} is not a cookie: name the node's .cookie with --bitcoin-cookie"))
        })?;
        Ok((user.to_owned(), password.to_owned()))
    }

    fn refusal(&self) -> String {
        match self {
            Self::Cookie(path) => format!("the cookie {}: check that it is this node's", path.display()),
            Self::Password { user, .. } => format!("the password of {user:?}: check rpcauth or rpcpassword"),
        }
    }
}

/// An error object in a reply.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, serde::Serialize)]
pub(crate) struct Refusal {
    pub code: i64,
    pub message: String,
}

impl Refusal {
    pub(crate) fn new(code: i64, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum RpcError {
    #[error("the node answered {method} with error {}: {}", refusal.code, refusal.message)]
    Refused { method: Method, refusal: Refusal },
    #[error(transparent)]
    NoAnswer(#[from] ChainError),
}

impl RpcError {
    /// Whether the node refused with `code`, in words that include `words`.
    pub(crate) fn is(&self, code: i64, words: &str) -> bool {
        matches!(self, Self::Refused { refusal, .. } if refusal.code == code && refusal.message.contains(words))
    }
}

impl From<RpcError> for ChainError {
    fn from(error: RpcError) -> Self {
        match error {
            RpcError::NoAnswer(error) => error,
            RpcError::Refused { .. } => Self::Failed(error.to_string()),
        }
    }
}

#[derive(Deserialize)]
struct Reply<'a> {
    #[serde(borrow)]
    result: Option<&'a RawValue>,
    error: Option<Refusal>,
}

impl Reply<'_> {
    fn into_result<T: DeserializeOwned>(self, method: Method) -> Result<T, RpcError> {
        match self.error {
            Some(Refusal { code: code::WARMING_UP, message }) => {
                Err(ChainError::Unavailable(format!("the node is starting: {message}")).into())
            }
            Some(refusal) => Err(RpcError::Refused { method, refusal }),
            None => Ok(parse(method, self.result.map_or("null", RawValue::get).as_bytes())?),
        }
    }
}

pub(super) fn result_of<T: DeserializeOwned>(method: Method, reply: &[u8]) -> Result<T, RpcError> {
    parse::<Reply>(method, reply)?.into_result(method)
}

fn parse<'a, T: Deserialize<'a>>(method: Method, bytes: &'a [u8]) -> Result<T, ChainError> {
    serde_json::from_slice(bytes).map_err(|error| unreadable(method, &error))
}

pub(super) fn unreadable(method: Method, error: &serde_json::Error) -> ChainError {
    ChainError::Failed(format!("cannot read the answer to {method} ({error}): is this Bitcoin Core's RPC port?"))
}

pub(crate) struct Rpc {
    pub http: reqwest::Client,
    /// Without a trailing slash or credentials.
    pub base: String,
    credentials: Credentials,
}

impl Rpc {
    pub(super) fn new(url: &Url, credentials: Credentials) -> reqwest::Result<Self> {
        let http = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_idle_timeout(IDLE_TIMEOUT)
            .pool_max_idle_per_host(16)
            .build()?;
        Ok(Self { http, base: url.as_str().trim_end_matches('/').to_owned(), credentials })
    }

    pub(crate) async fn call<T: DeserializeOwned>(&self, method: Method, params: Value) -> Result<T, RpcError> {
        self.call_at("/", Some(CALL_TIMEOUT), method, params).await
    }

    /// A call to `path`, which may name a wallet. Without a `timeout` it takes as long as it needs.
    pub(crate) async fn call_at<T: DeserializeOwned>(
        &self,
        path: &str,
        timeout: Option<Duration>,
        method: Method,
        params: Value,
    ) -> Result<T, RpcError> {
        let response = self.post(path, timeout, method, request(method, params)).await?;
        result_of(method, &self.body(response).await?)
    }

    /// A call whose reply may be too long to hold. The caller reads it.
    pub(super) async fn call_unread(&self, method: Method, params: Value) -> Result<Response, ChainError> {
        self.post("/", Some(CALL_TIMEOUT), method, request(method, params)).await
    }

    /// Calls `method` once for each of `params`, in one request.
    pub(crate) async fn batch<T: DeserializeOwned>(
        &self,
        method: Method,
        params: impl IntoIterator<Item = Value>,
    ) -> Result<Vec<T>, RpcError> {
        let calls: Vec<Value> = params.into_iter().map(|params| request(method, params)).collect();
        let count = calls.len();
        if count == 0 {
            return Ok(Vec::new());
        }
        let body = self.body(self.post("/", Some(CALL_TIMEOUT), method, calls.into()).await?).await?;
        let replies: Vec<Reply> = parse(method, &body)?;
        if replies.len() != count {
            let text = format!("the node gave {} answers to {count} calls of {method}", replies.len());
            return Err(ChainError::Failed(text).into());
        }
        replies.into_iter().map(|reply| reply.into_result(method)).collect()
    }

    /// Whether we may call all of `methods`. None of them runs: Core holds a batch against its whitelist first, and
    /// then refuses each call whose parameters are no list.
    pub(super) async fn allows(&self, methods: &[Method]) -> Result<bool, ChainError> {
        let calls = methods.iter().map(|&method| request(method, json!(0))).collect();
        let Some(response) = self.post_if_allowed("/", Some(CALL_TIMEOUT), calls).await? else { return Ok(false) };
        self.body(response).await.map(|_| true)
    }

    async fn post(
        &self,
        path: &str,
        timeout: Option<Duration>,
        method: Method,
        body: Value,
    ) -> Result<Response, ChainError> {
        self.post_if_allowed(path, timeout, body).await?.ok_or_else(|| {
            ChainError::Unauthorized(format!(
                "the node at {} forbids {method}: add it to rpcwhitelist in bitcoin.conf, or check rpcallowip; \
                 `gcblock doctor` names every method that is missing",
                self.base
            ))
        })
    }

    /// `None` for HTTP 403.
    async fn post_if_allowed(
        &self,
        path: &str,
        timeout: Option<Duration>,
        body: Value,
    ) -> Result<Option<Response>, ChainError> {
        let body = Bytes::from(body.to_string());
        loop {
            let sent = self.credentials.current()?;
            let build = || {
                let request = self.http.post(format!("{}{path}", self.base)).body(body.clone());
                let request = request.header("content-type", "application/json").basic_auth(&sent.0, Some(&sent.1));
                if let Some(timeout) = timeout { request.timeout(timeout) } else { request }
            };
            let response = self.send(build).await?;
            return match response.status() {
                StatusCode::UNAUTHORIZED if self.credentials.current()? != sent => continue,
                StatusCode::UNAUTHORIZED => Err(ChainError::Unauthorized(format!(
                    "the node at {} turned down {}",
                    self.base,
                    self.credentials.refusal()
                ))),
                StatusCode::FORBIDDEN => Ok(None),
                _ => Ok(Some(response)),
            };
        }
    }

    pub(crate) async fn rest(&self, path: &str) -> Result<(StatusCode, Bytes), ChainError> {
        let response = self.rest_unread(path).await?;
        Ok((response.status(), self.body(response).await?))
    }

    pub(super) async fn rest_unread(&self, path: &str) -> Result<Response, ChainError> {
        self.send(|| self.http.get(format!("{}/rest/{path}", self.base)).timeout(CALL_TIMEOUT)).await
    }

    pub(super) async fn body(&self, response: Response) -> Result<Bytes, ChainError> {
        response.bytes().await.map_err(|error| self.unreachable(&error))
    }

    /// The body in a buffer that nothing shares, and that is never copied. One of over `limit` bytes is not kept.
    pub(super) async fn body_within(&self, mut response: Response, limit: usize) -> Result<Bounded, ChainError> {
        let stated = response.content_length().map_or(0, |len| usize::try_from(len).unwrap_or(usize::MAX));
        if stated > limit {
            return Ok(Bounded::TooLong(stated));
        }
        let (mut body, mut len) = (Vec::with_capacity(stated.min(tfr::MAX_LONG_RECORD_LEN)), 0_usize);
        while let Some(chunk) = response.chunk().await.map_err(|error| self.unreachable(&error))? {
            len = len.saturating_add(chunk.len());
            if len <= limit {
                body.extend_from_slice(&chunk);
            }
        }
        Ok(if len <= limit { Bounded::Whole(body.into()) } else { Bounded::TooLong(len) })
    }

    /// Waits for a turn while the node's work queue is full. It has not begun a request that it turns away.
    async fn send(&self, build: impl Fn() -> RequestBuilder) -> Result<Response, ChainError> {
        let (deadline, mut pause) = (Instant::now() + CALL_TIMEOUT, FIRST_BUSY_PAUSE);
        loop {
            let response = build().send().await.map_err(|error| self.unreachable(&error))?;
            if response.status() != StatusCode::SERVICE_UNAVAILABLE {
                return Ok(response);
            }
            let body = self.body(response).await?;
            let reason = String::from_utf8_lossy(&body);
            if !reason.contains("Work queue") {
                return Err(ChainError::Unavailable(format!("the node is not ready: {:.200}", reason.trim())));
            }
            if Instant::now() >= deadline {
                return Err(ChainError::Unavailable(format!(
                    "the node's work queue has been full for {} s: raise rpcworkqueue in bitcoin.conf",
                    CALL_TIMEOUT.as_secs()
                )));
            }
            // Callers that were turned away together must not come back together.
            sleep(pause.mul_f64(rand::random_range(0.5..1.0))).await;
            pause = LONGEST_BUSY_PAUSE.min(pause * 2);
        }
    }

    pub(crate) fn unreachable(&self, error: &(dyn Error + 'static)) -> ChainError {
        let cause = std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error);
        ChainError::Unavailable(format!(
            "cannot reach the node at {}: {cause}; check that bitcoind runs there, with server=1",
            self.base
        ))
    }
}

fn request(method: Method, params: Value) -> Value {
    let mut request = json!({ "id": 0, "method": method.name() });
    request["params"] = params;
    request
}
