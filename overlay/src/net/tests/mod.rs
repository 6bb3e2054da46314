//! Real networks on loopback: requests, failures and the directory.

mod limits;

use std::num::NonZeroU64;

use futures::StreamExt;
use futures::future::join_all;
use futures::io::Cursor;
use tokio::time::{Instant, sleep, timeout};

use super::*;
use crate::ports::{Discovery as _, Errand, Found, Incoming, MAX_MESSAGE_LEN, SHELVES, Scope};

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
async fn a_banned_address_keeps_out_outsiders_but_not_members() {
    let ((server, inbox), (member, _), (outsider, _)) = (start(1).await, start(2).await, start(3).await);
    let _held = echo(inbox);
    server.set_access(Access { members: [member.id()].into(), banned_ips: [[127, 0, 0, 1].into()].into() });
    [&member, &outsider].iter().for_each(|network| network.learn(server.id(), &server.addresses()));
    assert!(ask(&member, &server, Lane::Control, "x").await.is_ok());
    assert!(reason(ask(&outsider, &server, Lane::Control, "x").await).contains("blacklist"));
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

#[tokio::test]
async fn a_peer_that_shares_no_protocol_version_gets_a_clear_refusal() {
    use libp2p::request_response::{self, ProtocolSupport};
    use libp2p::{StreamProtocol, SwarmBuilder, noise, swarm::SwarmEvent, tcp, yamux};

    #[derive(Clone, Default)]
    struct Unused;
    impl request_response::Codec for Unused {
        type Protocol = StreamProtocol;
        type Request = ();
        type Response = ();
        async fn read_request<T: Send>(&mut self, _: &StreamProtocol, _: &mut T) -> std::io::Result<()> {
            Ok(())
        }
        async fn read_response<T: Send>(&mut self, _: &StreamProtocol, _: &mut T) -> std::io::Result<()> {
            Ok(())
        }
        async fn write_request<T: Send>(&mut self, _: &StreamProtocol, _: &mut T, (): ()) -> std::io::Result<()> {
            Ok(())
        }
        async fn write_response<T: Send>(&mut self, _: &StreamProtocol, _: &mut T, (): ()) -> std::io::Result<()> {
            Ok(())
        }
    }
    let speaks = [(StreamProtocol::new("/gcblock/2"), ProtocolSupport::Full)];
    let mut newer = SwarmBuilder::with_new_identity()
        .with_tokio()
        .with_tcp(tcp::Config::new(), noise::Config::new, yamux::Config::default)
        .unwrap()
        .with_behaviour(|_| request_response::Behaviour::<Unused>::new(speaks, Default::default()))
        .unwrap()
        .build();
    newer.listen_on("/ip4/127.0.0.1/tcp/0".parse().unwrap()).unwrap();
    let SwarmEvent::NewListenAddr { address, .. } = newer.select_next_some().await else { panic!("it listens") };
    tokio::spawn(newer.for_each(async |_| {}));

    let (ours, _) = start(1).await;
    let peer = ours.introduce(&address.to_string()).await.unwrap();
    for len in [0, 100, 1 << 20] {
        let refusal = ours.request(peer, Lane::Control, vec![1; len].into(), PATIENCE).await;
        assert_eq!(refusal, Err(TransportError::NoSharedVersion), "{len} bytes");
    }
}

/// Asks only what would be dialled; nothing is.
#[test]
fn hearsay_leads_no_nearer_than_its_source() {
    let heard = [
        "203.0.113.5:8338",
        "10.0.0.1:8338",
        "[::ffff:127.0.0.1]:8338",
        "169.254.1.1:8338",
        "0.0.0.0:8338",
        "224.0.0.1:8338",
        "203.0.113.5:25",
        "localhost:8338",
    ];
    let kept = |source| address::plausible(heard.map(|text| address::parse(text).unwrap()), source).len();
    assert_eq!([Scope::Global, Scope::Private, Scope::Machine].map(kept), [1, 2, 3]);
}

#[tokio::test]
async fn a_listing_is_found_through_a_chain_of_strangers_but_only_within_the_fence() {
    let mut chain: Vec<Arc<Network>> = Vec::new();
    for seed in 1..=5 {
        let (network, _) = start(seed).await;
        network.directory(Errand::Serve).await;
        if let Some(last) = chain.last() {
            let peer = network.introduce(&last.addresses()[0]).await.unwrap();
            network.directory(Errand::Enter(peer, Scope::Machine)).await;
        }
        chain.push(network);
    }
    let listed = &chain[4];
    let search = async |seed, scope| {
        let (seeker, _) = start(seed).await;
        let peer = seeker.introduce(&chain[0].addresses()[0]).await.unwrap();
        seeker.directory(Errand::Enter(peer, scope)).await;
        seeker.directory(Errand::Listed(listed.id().0.0[0] % SHELVES)).await
    };
    let found = async {
        loop {
            listed.directory(Errand::List).await;
            sleep(Duration::from_millis(200)).await;
            if let Some(addresses) = search(8, Scope::Machine).await.remove(&listed.id()) {
                return addresses;
            }
        }
    };
    assert_eq!(timeout(PATIENCE, found).await.unwrap(), listed.addresses());
    assert_eq!(search(9, Scope::Global).await, Found::new());
}
