//! Real networks on loopback: requests, their limits, and what a flood can and cannot do.

use std::num::NonZeroU64;

use futures::future::join_all;
use futures::io::Cursor;
use futures::{AsyncWriteExt, FutureExt};
use tokio::time::{Instant, sleep, timeout};

use super::peers::{ALL_OUTSIDER_REQUESTS, BULK_REQUESTS, OUTSIDER_REQUESTS, OUTSIDER_UNCLAIMED_BYTES};
use super::*;
use crate::{Incoming, MAX_MESSAGE_LEN, MAX_OUTSIDER_REQUEST_LEN};

/// Long enough for a loaded machine; no test that passes waits for it.
const PATIENCE: Duration = Duration::from_secs(60);

async fn start_with(seed: u8, adjust: impl FnOnce(&mut NetConfig)) -> (Arc<Network>, Inbox) {
    let mut config = NetConfig::new(vec!["/ip4/127.0.0.1/tcp/0".into()]);
    adjust(&mut config);
    let (network, inbox, driver) = Network::start(&SecretKey::from_seed([seed; 32]), config).await.unwrap();
    tokio::spawn(driver.run());
    (network, inbox)
}

async fn start(seed: u8) -> (Arc<Network>, Inbox) {
    start_with(seed, |_| {}).await
}

fn form_group(members: &[&Arc<Network>]) {
    for network in members {
        network.set_access(Access { members: members.iter().map(|member| member.id()).collect(), ..Access::default() });
        members.iter().for_each(|other| network.learn(other.id(), &other.addresses()));
    }
}

/// Echoes every request, except that those starting with `hold` are passed on unanswered.
fn echo(mut inbox: Inbox) -> mpsc::UnboundedReceiver<Incoming> {
    let (hold, held) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        while let Some(request) = inbox.recv().await {
            if request.bytes.starts_with(b"hold") {
                hold.send(request).ok();
            } else {
                request.reply.send(request.bytes).ok();
            }
        }
    });
    held
}

async fn ask(from: &Network, to: &Network, lane: Lane, bytes: impl Into<Bytes>) -> Result<Bytes, TransportError> {
    from.request(to.id(), lane, bytes.into(), PATIENCE).await
}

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

fn reason(result: Result<Bytes, TransportError>) -> String {
    result.unwrap_err().to_string()
}

#[tokio::test]
async fn a_message_is_a_tag_a_length_and_a_body() {
    let mut written = Cursor::new(Vec::new());
    wire::write(&mut written, Kind::Bulk as u8, b"abc").await.unwrap();
    assert_eq!(hex::encode(written.get_ref()), "0100000003616263");
    assert_eq!(wire::PROTOCOL.as_ref(), "/gcblock/1");
    assert_eq!(
        [0, 2, 3, 4, 5].map(Kind::from_tag),
        [Some(Kind::Control), Some(Kind::Echo), Some(Kind::DialBack), Some(Kind::Finding), None]
    );
}

#[tokio::test]
async fn members_exchange_the_largest_messages_and_many_at_once() {
    let ((a, a_inbox), (b, b_inbox)) = (start(1).await, start(2).await);
    let (_a_held, mut held) = (echo(a_inbox), echo(b_inbox));
    form_group(&[&a, &b]);
    let both_ways = (0..200_u8).map(|n| {
        if n % 2 == 0 { ask(&a, &b, Lane::Bulk, vec![n; 999]) } else { ask(&b, &a, Lane::Control, vec![n; 999]) }
    });
    for (n, reply) in (0..).zip(join_all(both_ways).await) {
        assert_eq!(reply.unwrap(), vec![n; 999]);
    }
    let largest: Bytes = (0..MAX_MESSAGE_LEN).map(|at| (at % 251) as u8).collect();
    assert!(ask(&a, &b, Lane::Bulk, largest.clone()).await.unwrap() == largest);
    assert!(reason(ask(&a, &b, Lane::Bulk, vec![0; MAX_MESSAGE_LEN + 1]).await).contains("past the limit"));

    let (declined, ()) = tokio::join!(ask(&a, &b, Lane::Control, "hold"), async {
        let request = held.recv().await.unwrap();
        assert_eq!((request.from, request.ip), (a.id(), Some([127, 0, 0, 1].into())));
    });
    assert!(reason(declined).contains("declined"));
    let late = a.request(b.id(), Lane::Control, "hold".into(), Duration::from_millis(50)).await;
    assert_eq!(late, Err(TransportError::TimedOut));
}

#[tokio::test]
async fn failures_to_connect_say_why_and_a_restarted_peer_is_found_again() {
    let ((a, _), (b, b_inbox), (c, _)) = (start(1).await, start(2).await, start(3).await);
    assert!(reason(ask(&a, &b, Lane::Control, "x").await).contains("no address is known"));
    a.learn(b.id(), &["nonsense".into(), "/unix/x".into(), "/ip4/127.0.0.1/udp/1".into()]);
    assert!(reason(ask(&a, &b, Lane::Control, "x").await).contains("no address is known"));
    a.learn(b.id(), &c.addresses());
    assert!(reason(ask(&a, &b, Lane::Control, "x").await).contains("another sidecar answers"));

    let _held = echo(b_inbox);
    assert_eq!(a.introduce(&b.addresses()[0]).await, Ok(b.id()));
    assert_eq!(ask(&a, &b, Lane::Control, "x").await.unwrap(), "x");
    let (id, addresses) = (b.id(), b.addresses());
    let taken = Network::start(&SecretKey::from_seed([9; 32]), NetConfig::new(addresses.clone())).await;
    assert!(matches!(taken, Err(NetError::Listen { .. })));

    drop(b);
    a.shared.peer(id).links.subscribe().wait_for(Vec::is_empty).await.unwrap();
    assert!(reason(a.request(id, Lane::Control, "x".into(), PATIENCE).await).contains("refused"));
    let (b, b_inbox) = start_with(2, |config| config.listen = addresses).await;
    let _held = echo(b_inbox);
    assert_eq!(ask(&a, &b, Lane::Control, "y").await.unwrap(), "y");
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

#[tokio::test]
async fn a_banned_address_keeps_out_outsiders_but_not_members() {
    let ((server, inbox), (member, _), (outsider, _)) = (start(1).await, start(2).await, start(3).await);
    let _held = echo(inbox);
    server.set_access(Access { members: [member.id()].into(), banned_ips: [[127, 0, 0, 1].into()].into() });
    [&member, &outsider].iter().for_each(|network| network.learn(server.id(), &server.addresses()));
    assert!(ask(&member, &server, Lane::Control, "x").await.is_ok());
    assert!(matches!(ask(&outsider, &server, Lane::Control, "x").await, Err(TransportError::Unreachable(_))));
}

#[tokio::test]
async fn shaping_delays_other_regions_and_caps_the_uplink() {
    let delay = Duration::from_millis(100);
    let in_region = |name: &'static str| {
        move |config: &mut NetConfig| {
            config.shaping = Shaping { delay, region: Some(name.into()), uplink: NonZeroU64::new(1_000_000) };
        }
    };
    let ((a, _), (near, inbox), (far, _)) =
        (start_with(1, in_region("x")).await, start_with(2, in_region("x")).await, start_with(3, in_region("y")).await);
    let _held = echo(inbox);
    form_group(&[&a, &near, &far]);
    let (to_far, to_near) = tokio::join!(a.round_trip(far.id(), PATIENCE), a.round_trip(near.id(), PATIENCE));
    assert!(to_far.unwrap() >= 2 * delay && to_near.unwrap() < 2 * delay);
    let start = Instant::now();
    ask(&a, &near, Lane::Bulk, vec![0; 200_000]).await.unwrap();
    assert!(start.elapsed() >= Duration::from_millis(350));
}
