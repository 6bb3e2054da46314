//! DBNode's experiments, on 12 real sidecars in 4 domains: write and read times with equal and with stepped uplinks,
//! and the bytes spent on links.
//!
//! `FILES_MBIT` is the mean uplink (default 1000, as in the paper), and `FILES_TRIALS` the runs for each size.

use std::fs::{self, File};
use std::time::Instant;

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::site::Site;

const MEGABYTES: [u64; 6] = [10, 20, 30, 100, 200, 300];

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect("a setting is a whole number"))
}

fn main() -> std::io::Result<()> {
    let (mean_uplink, trials) = (setting("FILES_MBIT", 1000) * 125_000, setting("FILES_TRIALS", 4));
    println!("| Uplinks | MB | Write, s | × one copy | Read, s | × one copy | Fragments | Links | Link bytes |");
    for (name, tenths) in [("equal", [10, 10, 10, 10]), ("stepped", [4, 8, 12, 16])] {
        let mut site = Site::new(StandInChain::generate(10, 1));
        for domain in (0..12).map(|no| no % 4) {
            let uplink = (mean_uplink * tenths[domain] / 10).to_string();
            site.add(&["--domain", &domain.to_string(), "--bandwidth", &uplink, "--test-uplink", &uplink]);
        }
        site.found(&["--seats", "12", "--tolerate", "3", "--heartbeat", "5s", "--audit-every", "10m"]);
        for member in site.running() {
            let is_ready = |it: &serde_json::Value| it["online"] == true && it["votes"] == true;
            member.wait_until(|it| {
                it["group"]["members"].as_array().is_some_and(|all| all.len() == 12 && all.iter().all(is_ready))
            });
        }
        let [input, output] = ["in", "out"].map(|name| site.folder().join(name).display().to_string());
        for megabytes in MEGABYTES {
            // Files are encrypted and never compressed, so their content makes no difference.
            File::create(&input)?.set_len(megabytes * 1_000_000)?;
            let mut sums = [0.0; 5];
            for trial in 0..trials as usize {
                // The writer's domain goes round, from the third.
                let (writer, reader) = (&site.members[(trial + 2) % 12], &site.members[(trial + 7) % 12]);
                let began = Instant::now();
                let id = writer.run(&["file", "put", &input, "--data-fragments", "3"]);
                let (written, began) = (began.elapsed(), Instant::now());
                reader.run(&["file", "get", &id, "--out", &output]);
                let (read, file) = (began.elapsed(), writer.json(&["file", "show", &id]));
                assert!(fs::read(&output)? == fs::read(&input)?, "the file came back changed");
                writer.run(&["file", "rm", &id]);
                let number = |key: &str| file[key].as_f64().expect("`file show` has this number");
                let fragments = number("stripes") * number("fragments");
                let figures =
                    [written.as_secs_f64(), read.as_secs_f64(), fragments, number("links"), number("link_bytes")];
                sums.iter_mut().zip(figures).for_each(|(sum, figure)| *sum += figure);
            }
            let [write, read, fragments, links, bytes] = sums.map(|sum| sum / trials as f64);
            let one_copy = (megabytes * 1_000_000) as f64 / mean_uplink as f64;
            let (write_ratio, read_ratio) = (write / one_copy, read / one_copy);
            println!(
                "| {name} | {megabytes} | {write:.1} | {write_ratio:.2} | {read:.1} | {read_ratio:.2} | {fragments} | {links:.0} | {bytes:.0} |"
            );
        }
    }
    Ok(())
}
