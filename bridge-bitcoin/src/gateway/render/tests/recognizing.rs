//! Which nodes we write JSON for.

use std::sync::Arc;

use http_body_util::BodyExt as _;
use hyper::StatusCode;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::block::Tx;
use crate::gateway::render::native::Native;
use crate::gateway::render::release::{Recognizer, is_known, trial};
use crate::node::software::Software;
use crate::wire::Cursor;
use crate::{Node, NodeOptions, http};

#[test]
fn only_releases_of_core_whose_source_was_read_are_known() {
    let is_known = |(version, name): (u32, &str)| is_known(&Software { version, subversion: name.to_owned() });
    for known in [(290_000, "/Satoshi:29.0.0/"), (300_300, "/Satoshi:30.3.0(at home)/"), (310_100, "/Satoshi:31.1.0/")]
    {
        assert!(is_known(known), "{known:?}");
    }
    for unknown in [
        (280_100, "/Satoshi:28.1.0/"),
        (290_401, "/Satoshi:29.4.1/"),
        (310_200, "/Satoshi:31.2.0/"),
        (309_900, "/Satoshi:30.99.0/"),
        (320_000, "/Satoshi:32.0.0/"),
        (290_100, "/Satoshi:29.1.0/Knots:20250903/"),
        (290_100, "/Satoshi:29.1.0(a)/Knots:20250903(b)/"),
        (290_100, "/Satoshi:30.0.0/"),
        (310_100, ""),
    ] {
        assert!(!is_known(unknown), "{unknown:?}");
    }
}

/// What a mock node says of itself, and its name for the opcode 0xb3. Without a name, it may not be asked.
type Persona = (Option<(u32, &'static str)>, &'static str);

fn answer(call: &Value, (software, opcode): Persona) -> Option<Value> {
    let result = match call["method"].as_str() {
        Some("getnetworkinfo") => json!({ "version": software?.0, "subversion": software?.1 }),
        Some("getblockheader") => json!("00".repeat(80)),
        Some("getblockchaininfo") => json!({
            "chain": "regtest", "blocks": 0, "bestblockhash": "00".repeat(32), "initialblockdownload": false,
            "size_on_disk": 0, "pruned": false,
        }),
        _ => return decoded_trial(opcode),
    };
    Some(json!({ "result": result }))
}

fn decoded_trial(opcode: &str) -> Option<Value> {
    let text = Native::of_chain("regtest")?.transaction((&Tx::read(&mut Cursor(&trial())).ok()?, None), None)?;
    Some(json!(format!(r#"[{{"result":{}}}]"#, String::from_utf8(text).ok()?.replace("OP_NOP4", opcode))))
}

#[tokio::test]
async fn the_node_decodes_from_the_moment_that_it_is_not_a_release_that_we_know() {
    let persona = Arc::new(Mutex::<Persona>::default());
    let (listener, shown) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), persona.clone());
    let rpc_url = Some(format!("http://{}", listener.local_addr().unwrap()));
    tokio::spawn(http::serve(listener, move |request: http::Request, _| {
        let persona = *shown.lock();
        async move {
            let call = serde_json::from_slice(&request.into_body().collect().await.unwrap().to_bytes()).unwrap();
            match answer(&call, persona) {
                // As text, since an amount's digits must stay.
                Some(Value::String(text)) => http::response(StatusCode::OK, http::JSON, text),
                Some(reply) => http::response(StatusCode::OK, http::JSON, reply.to_string()),
                None => http::response(StatusCode::FORBIDDEN, http::JSON, ""),
            }
        }
    }));
    let options = NodeOptions { rpc_url, user: Some("a".into()), password: Some("b".into()), ..NodeOptions::default() };
    let (node, recognizer) = (Node::locate(&options).unwrap(), Recognizer::default());
    for (software, opcode, is_native) in [
        (Some((310_100, "/Satoshi:31.1.0/")), "OP_NOP4", true),
        (Some((320_000, "/Satoshi:32.0.0/")), "OP_NOP4", false),
        (Some((310_100, "/Satoshi:31.1.0(patched)/")), "OP_CHECKTEMPLATEVERIFY", false),
        (None, "OP_NOP4", false),
        (Some((290_400, "/Satoshi:29.4.0/")), "OP_NOP4", true),
    ] {
        *persona.lock() = (software, opcode);
        assert_eq!(recognizer.native_for(&node).await.unwrap().is_some(), is_native, "{software:?}");
    }
}
