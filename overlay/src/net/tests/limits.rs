//! What a flood can and cannot do.

use futures::{AsyncWriteExt, FutureExt};

use super::*;
use crate::net::peers::{ALL_OUTSIDER_REQUESTS, BULK_REQUESTS, OUTSIDER_REQUESTS, OUTSIDER_UNCLAIMED_BYTES};
use crate::ports::MAX_OUTSIDER_REQUEST_LEN;

/// Sends requests as a peer would that keeps to no limit of its own, and leaves their streams open.
async fn flood(from: &Network, to: &Network, count: usize) -> Vec<libp2p::Stream> {
    let peer = from.shared.peer(to.id());
    let mut streams = Vec::new();
    for _ in 0..count {
        let mut stream = call::open(&from.shared, &peer).await.unwrap();
        wire::write(&mut stream, Kind::Bulk as u8, b"hold").await.unwrap();
        streams.push(stream);
    }
    streams
}

async fn take(held: &mut mpsc::UnboundedReceiver<Incoming>, count: usize) -> Vec<Incoming> {
    let mut taken = Vec::new();
    while taken.len() < count {
        taken.push(timeout(PATIENCE, held.recv()).await.unwrap().unwrap());
    }
    taken
}

#[tokio::test]
async fn a_flooding_member_fills_only_its_own_lane() {
    let ((server, inbox), (flooder, _), (reader, _)) = (start(1).await, start(2).await, start(3).await);
    let mut held = echo(inbox);
    form_group(&[&server, &flooder, &reader]);
    let mut streams = flood(&flooder, &server, 100).await;
    let taken = take(&mut held, BULK_REQUESTS).await;
    assert_eq!(wire::read_head(streams.last_mut().unwrap()).await.unwrap(), (wire::Outcome::Busy as u8, 0));
    assert_eq!(ask(&reader, &server, Lane::Bulk, "read").await.unwrap(), "read");
    assert_eq!(ask(&flooder, &server, Lane::Control, "vote").await.unwrap(), "vote");
    assert!(held.is_empty());

    // An honest request waits its turn, and gets it.
    drop(streams);
    let mut waiting = ask(&flooder, &server, Lane::Bulk, "later").boxed();
    assert!(timeout(Duration::from_millis(100), &mut waiting).await.is_err());
    drop((taken, held));
    assert_eq!(waiting.await.unwrap(), "later");
}

#[tokio::test]
async fn outsiders_share_small_limits_and_never_displace_a_member() {
    let (server, inbox) = start_with(1, |config| config.outsider_connections = 10).await;
    let (member, _) = start(2).await;
    let mut held = echo(inbox);
    form_group(&[&server, &member]);
    ask(&member, &server, Lane::Control, "hello").await.unwrap();
    let member_link = server.shared.peer(member.id()).best_link().unwrap().id;

    let mut outsiders = Vec::new();
    for seed in 10..26 {
        let (outsider, _) = start(seed).await;
        outsider.learn(server.id(), &server.addresses());
        if seed == 10 {
            assert!(ask(&outsider, &server, Lane::Bulk, vec![0; MAX_OUTSIDER_REQUEST_LEN]).await.is_ok());
            assert!(
                reason(ask(&outsider, &server, Lane::Bulk, vec![0; MAX_OUTSIDER_REQUEST_LEN + 1]).await)
                    .contains("only from members")
            );
        }
        let streams = flood(&outsider, &server, 20).await;
        outsiders.push((outsider, streams));
    }
    let taken = take(&mut held, ALL_OUTSIDER_REQUESTS).await;
    assert_eq!(ask(&member, &server, Lane::Bulk, "read").await.unwrap(), "read");
    assert!(held.is_empty());
    assert_eq!(server.shared.peer(member.id()).best_link().unwrap().id, member_link);
    let ids = outsiders.iter().map(|(outsider, _)| outsider.id());
    assert!(ids.clone().all(|id| taken.iter().filter(|request| request.from == id).count() <= OUTSIDER_REQUESTS));
    assert_eq!(ids.filter(|&id| server.shared.peer(id).best_link().is_some()).count(), 10);
}

#[tokio::test]
async fn an_outsider_that_sends_unasked_bytes_is_cut_off_but_may_send_long_replies() {
    let ((server, inbox), (outsider, mut outsider_inbox)) = (start(1).await, start(2).await);
    let _held = echo(inbox);
    outsider.learn(server.id(), &server.addresses());
    let streams = flood(&outsider, &server, OUTSIDER_REQUESTS).await;
    let mut links = outsider.shared.peer(server.id()).links.subscribe();
    for mut stream in streams {
        stream.write_all(&[0; OUTSIDER_UNCLAIMED_BYTES / 3]).await.ok();
        tokio::spawn(async move { sleep(PATIENCE).map(|()| drop(stream)).await });
    }
    timeout(PATIENCE, links.wait_for(Vec::is_empty)).await.unwrap().ok();

    server.learn(outsider.id(), &outsider.addresses());
    for _ in 0..2 {
        let answer = async { outsider_inbox.recv().await.unwrap().reply.send(vec![7; 2 << 20].into()).unwrap() };
        assert_eq!(tokio::join!(ask(&server, &outsider, Lane::Bulk, "log"), answer).0.unwrap().len(), 2 << 20);
    }
}

/// The most memory that this process has had, in bytes.
#[cfg(target_os = "linux")]
fn peak_memory() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
}

/// The sidecar never answers the flood, so it keeps whatever it takes in. The flooders' own memory counts too.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_flood_neither_grows_memory_nor_stops_reads() {
    const ALONE: &str = "GCBLOCK_TEST_ALONE";
    const FLOOD_BYTES: u64 = 256 << 20;
    static BODY: [u8; 1 << 20] = [0; 1 << 20];
    // Other tests' memory would count, so this one runs again in a process of its own.
    if std::env::var_os(ALONE).is_none() {
        let mut again = std::process::Command::new(std::env::current_exe().unwrap());
        let output = again.args(["a_flood_neither_grows_memory", "--nocapture"]).env(ALONE, "1").output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && said.contains("memory grew"), "{said}");
        return eprint!("{said}");
    }
    let ((server, inbox), (reader, _), (member, _), (outsider, _)) =
        (start(1).await, start(2).await, start(3).await, start(4).await);
    let _held = echo(inbox);
    form_group(&[&server, &reader, &member]);
    outsider.learn(server.id(), &server.addresses());
    let before = peak_memory();
    // Each stream announces a request that is within the limits, and then sends far more.
    for (flooder, announced) in [(member, 1 << 20), (outsider, MAX_OUTSIDER_REQUEST_LEN as u32)] {
        for stream_number in 0..60_u8 {
            let (flooder, peer) = (flooder.clone(), flooder.shared.peer(server.id()));
            tokio::spawn(async move {
                let head = [&[stream_number % 2][..], &announced.to_be_bytes(), b"hold"].concat();
                for _ in 0..10_000 {
                    let Ok(mut stream) = call::open(&flooder.shared, &peer).await else { continue };
                    stream.write_all(&head).await.ok();
                    while stream.write_all(&BODY).await.is_ok() {}
                }
            });
        }
    }
    let mut reads = 0;
    let read_all_along = async {
        while server.traffic().1 < FLOOD_BYTES {
            assert_eq!(ask(&reader, &server, Lane::Bulk, "read").await.unwrap(), "read");
            reads += 1;
            sleep(Duration::from_millis(20)).await;
        }
    };
    timeout(5 * PATIENCE, read_all_along).await.unwrap();
    let growth = peak_memory() - before;
    eprintln!("{} MiB came in, {reads} reads were served, and memory grew by {} MiB", FLOOD_BYTES >> 20, growth >> 20);
    assert!(reads > 1 && growth < FLOOD_BYTES / 4);
}
