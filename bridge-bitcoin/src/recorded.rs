//! Replays exchanges that were recorded from Bitcoin Core.

use std::path::Path;

use serde_json::{Value, json};

pub(crate) struct Exchange {
    recorded: Value,
    pub status: u16,
    /// In hex if it was binary.
    pub body: String,
}

impl Exchange {
    pub(crate) fn new(recorded: &Value) -> Self {
        let body = recorded["body"].as_str().or(recorded["body_hex"].as_str()).unwrap().to_owned();
        Self { recorded: recorded.clone(), status: recorded["status"].as_u64().unwrap() as u16, body }
    }

    /// The status and body that the server at `url` gives for the same request.
    pub(crate) async fn replay(&self, http: &reqwest::Client, url: &str, cookie: &Path) -> (u16, String) {
        let recorded = &self.recorded;
        let request = if let Some(path) = recorded["rest"].as_str() {
            http.get(format!("{url}{path}"))
        } else {
            let cookie = std::fs::read_to_string(cookie).unwrap();
            let (user, password) = cookie.split_once(':').unwrap();
            let call = || json!({ "id": 1, "method": recorded["method"], "params": recorded["params"] }).to_string();
            let body = recorded["request"].as_str().map_or_else(call, str::to_owned);
            http.post(url).basic_auth(user, Some(recorded["auth"].as_str().unwrap_or(password))).body(body)
        };
        let response = request.send().await.unwrap();
        let (status, body) = (response.status().as_u16(), response.bytes().await.unwrap());
        let is_binary = recorded.get("body_hex").is_some();
        (status, if is_binary { const_hex::encode(body) } else { String::from_utf8_lossy(&body).into_owned() })
    }
}
