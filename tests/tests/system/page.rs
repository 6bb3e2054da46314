//! The status page: its own port, its members, and a real browser. With `SCREENSHOTS=DIR`, it saves what that shows.

use std::io::{Read as _, Write as _};
use std::net::TcpStream;

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::browser::Browser;
use gcblock_tests::sidecar::{Sidecar, eventually};
use gcblock_tests::site::Site;
use serde_json::{Value, json};

use crate::operator::control_address;

const MARKUP: &str = "<img src=x onerror=alert(1)>";

/// The status code and the whole reply.
fn ask(address: &str, request: &str, headers: &str) -> (u16, String) {
    let (mut stream, mut reply) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(format!("{request} HTTP/1.0\r\n{headers}\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut reply).unwrap();
    (reply[9..12].parse().unwrap(), reply)
}

fn page_address(sidecar: &Sidecar) -> String {
    sidecar.status()["listeners"]["page"].as_str().unwrap().to_owned()
}

#[test]
fn the_page_port_answers_to_its_names_under_any_path_and_has_no_control_api() {
    let mut site = Site::new(StandInChain::generate(10, 1));
    let member = site.add(&["--page-listen", "127.0.0.1:0", "--page-host", "Node.test,proxy.test:443"]);
    member.wait_until(|status| status["node"]["online"] == true);
    let (page, control) = (page_address(member), control_address(member));
    let get =
        |address: &str, path: &str, host: &str| ask(address, &format!("GET {path}"), &format!("Host: {host}\r\n"));

    for host in ["node.test", "NODE.test.:8340", "proxy.test", "localhost", "192.0.2.7:8340", "[2001:db8::1]"] {
        assert_eq!(get(&page, "/", host).0, 200, "{host}");
    }
    for host in ["other.test", "node.test.other.test", "a.node.test", "192.0.2.7.other.test", ""] {
        assert_eq!(["/", "/metrics", "/a/healthz"].map(|path| get(&page, path, host).0), [403; 3], "{host}");
    }
    assert_eq!(ask(&page, "GET /", "Host: other.test\r\nX-Forwarded-Host: node.test\r\n").0, 403);
    assert_eq!(ask(&page, "HEAD /healthz", "").0, 200);
    assert_eq!(["/", "/v1/status"].map(|path| get(&control, path, "node.test").0), [403; 2]);

    for prefix in ["", "/apps/gcblock"] {
        for (path, shown) in
            [("/", "href=\"?page.css\""), ("/?page.css", "text/css"), ("/metrics", "gcblock_in_group 0")]
        {
            let reply = get(&page, &format!("{prefix}{path}"), "node.test").1;
            assert!(reply.contains(shown) && reply.contains("default-src 'none'"), "{prefix}{path}: {reply}");
        }
    }
    let card: Value = serde_json::from_slice(&std::fs::read(member.datadir().join("control.json")).unwrap()).unwrap();
    let with_token = format!("Host: localhost\r\nAuthorization: Bearer {}\r\n", card["token"].as_str().unwrap());
    assert_eq!([&control, &page].map(|address| ask(address, "GET /v1/status", &with_token).0), [200, 404]);
    assert_eq!(ask(&page, "POST /v1/call", &with_token).0, 405);
}

#[test]
fn members_are_shown_with_their_names_which_outlast_a_restart_and_cannot_be_borrowed() {
    let mut site = Site::new(StandInChain::generate(10, 1));
    for name in ["attic", " Zoë's  cope ", "ZOE'S C0PE"] {
        site.add(&["--name", name]);
    }
    site.found(&["--seats", "3"]);
    let ids: Vec<_> = site.members.iter().map(|member| member.id()).collect();
    let member = |status: &Value, no: usize| {
        status["group"]["members"].as_array().unwrap().iter().find(|it| it["id"] == ids[no]).unwrap().clone()
    };
    let status = site.members[0].wait_until(|it| member(it, 1)["name_resembles"] == ids[2]);
    assert_eq!(member(&status, 2)["name_resembles"], ids[1]);
    assert_eq!(member(&status, 1)["version"], status["version"]);
    assert_eq!([&member(&status, 0)["name_resembles"], &member(&status, 0)["last_seen_ms"]], [&Value::Null; 2]);
    let table = site.members[0].run(&["group", "members"]);
    assert!(table.contains(&format!("{:.8}  Zoë's cope (not {:.8})", ids[1], ids[2])), "{table}");
    assert!(table.contains(&format!("{:.8} attic", ids[0])), "{table}");

    *site.members[2].flags.iter_mut().find(|flag| *flag == "ZOE'S C0PE").unwrap() = "cabin".to_owned();
    site.members[2].restart();
    site.members[0].wait_until(|it| member(it, 2)["name"] == "cabin" && member(it, 1)["name_resembles"].is_null());

    site.members[1].kill();
    let status = site.members[0].wait_until(|it| member(it, 1)["eviction_in_seconds"].is_u64());
    assert!(member(&status, 1)["eviction_in_seconds"].as_u64() <= Some(72 * 3600));
    site.members[0].restart();
    let after = member(&site.members[0].status(), 1);
    assert_eq!([&after["name"], &after["version"]], [&json!("Zoë's cope"), &status["version"]]);
    assert!(after["online"] == false && after["last_seen_ms"].is_u64(), "{after}");

    let refused = site.members[1].command(&["run", "--name", "attic\u{202e}"]).output().unwrap();
    assert!(refused.status.code() == Some(2) && String::from_utf8_lossy(&refused.stderr).contains("U+202E"));
}

#[track_caller]
fn wait_for_text(browser: &mut Browser, wanted: &str) {
    eventually(|| match browser.evaluate("document.body.innerText") {
        text if text.as_str().is_some_and(|text| text.contains(wanted)) => Ok(()),
        text => Err(format!("{wanted:?} is not in {text}")),
    });
}

/// Asserts that it fits each screen, and follows the colour scheme.
fn look(browser: &mut Browser, state: &str) {
    for (name, width, scheme, vision) in [
        ("light", 1000, "light", "none"),
        ("dark", 1000, "dark", "none"),
        ("phone", 360, "light", "none"),
        ("grey", 1000, "light", "achromatopsia"),
    ] {
        let screen = json!({ "width": width, "height": 700, "deviceScaleFactor": 1, "mobile": name == "phone" });
        browser.call("Emulation.setDeviceMetricsOverride", screen);
        let features = json!([{ "name": "prefers-color-scheme", "value": scheme }]);
        browser.call("Emulation.setEmulatedMedia", json!({ "features": features }));
        browser.call("Emulation.setEmulatedVisionDeficiency", json!({ "type": vision }));
        assert_eq!(browser.evaluate(&format!("document.documentElement.scrollWidth <= {width}")), true, "{name}");
        let red = browser.evaluate(r"+getComputedStyle(document.body).backgroundColor.match(/\d+/)[0]");
        assert_eq!(red.as_u64().unwrap() < 128, scheme == "dark", "{name}");
        if let Some(folder) = std::env::var_os("SCREENSHOTS") {
            std::fs::write(std::path::Path::new(&folder).join(format!("{state}-{name}.png")), browser.screenshot())
                .unwrap();
        }
    }
}

#[test]
#[ignore = "needs Chromium"]
fn real_browser_shows_the_page_and_keeps_it_current() {
    let mut site = Site::new(StandInChain::generate(510, 1));
    site.add(&["--name", "attic", "--page-listen", "127.0.0.1:0", "--rpc-listen", "127.0.0.1:0", "--txindex"]);
    for name in ["office", "rack-1", "rack-l", "בקתה", "WWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWW", "garage"] {
        site.add(&["--name", name, "--domain", "home-fibre"]);
    }
    // As behind a proxy that passes its prefix on, here without a final slash.
    let origin = format!("http://{}/apps/gcblock", page_address(&site.members[0]));
    let mut browser = Browser::open(&origin);
    wait_for_text(&mut browser, "in no group");
    look(&mut browser, "new");
    browser.evaluate("window.firstLoad = true");

    site.found(&["--seats", "7", "--segment-blocks", "250", "--heartbeat", "1s", "--audit-every", "1m"]);
    site.wait_for_pruning(499);
    wait_for_text(&mut browser, "in the node: from 222");
    wait_for_text(&mut browser, "History is safe: any 2 more members can go");
    wait_for_text(&mut browser, "rack-l (not ");
    wait_for_text(&mut browser, "txindex: whole");
    look(&mut browser, "safe");

    site.add(&["--domain", MARKUP]);
    site.members[7].join(&site.members[0]);
    wait_for_text(&mut browser, MARKUP);
    site.members[2..].iter_mut().for_each(|member| member.kill());
    wait_for_text(&mut browser, "2 of 8 members online");
    wait_for_text(&mut browser, "out of reach: 500 blocks");
    wait_for_text(&mut browser, "eviction in ");
    look(&mut browser, "unavailable");
    let loaded = "performance.getEntriesByType('resource').map(entry => entry.name)";
    assert_eq!(browser.evaluate(&format!("{loaded}.filter(url => !url.startsWith('{origin}'))")), json!([]));
    assert_eq!(browser.evaluate("[window.firstLoad, document.images.length]"), json!([true, 0]));

    site.members[0].kill();
    wait_for_text(&mut browser, "The sidecar does not answer");
    look(&mut browser, "stale");
}
