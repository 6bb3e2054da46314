//! The status page in a real browser. With `SCREENSHOTS=DIR`, it saves what the browser shows.

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::browser::Browser;
use gcblock_tests::sidecar::eventually;
use gcblock_tests::site::Site;
use serde_json::json;

use crate::operator::control_address;

const MARKUP: &str = "<img src=x onerror=alert(1)>";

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
    for domain in ["attic", "office", "rack-1", "rack-2", "cabin", "studio", "garage"] {
        site.add(&["--domain", domain]);
    }
    let origin = format!("http://{}/", control_address(&site.members[0]));
    let mut browser = Browser::open(&origin);
    wait_for_text(&mut browser, "in no group");
    look(&mut browser, "new");
    browser.evaluate("window.firstLoad = true");

    site.found(&["--seats", "7", "--segment-blocks", "250", "--heartbeat", "1s", "--audit-every", "1m"]);
    site.wait_for_pruning(499);
    wait_for_text(&mut browser, "in the node: from 222");
    wait_for_text(&mut browser, "History is safe: any 2 more members can go");
    look(&mut browser, "safe");

    site.add(&["--domain", MARKUP]);
    site.members[7].join(&site.members[0]);
    wait_for_text(&mut browser, MARKUP);
    site.members[2..].iter_mut().for_each(|member| member.kill());
    wait_for_text(&mut browser, "2 of 8 members online");
    wait_for_text(&mut browser, "out of reach: 500 blocks");
    look(&mut browser, "unavailable");
    let loaded = "performance.getEntriesByType('resource').map(entry => entry.name)";
    assert_eq!(browser.evaluate(&format!("{loaded}.filter(url => !url.startsWith('{origin}'))")), json!([]));
    assert_eq!(browser.evaluate("[window.firstLoad, document.images.length]"), json!([true, 0]));

    site.members[0].kill();
    wait_for_text(&mut browser, "The sidecar does not answer");
    look(&mut browser, "stale");
}
