//! What clients are told while the group or the node is slow, busy or away.

use futures::future::join_all;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::*;

const NOT_NOW: i64 = -28;

impl Scene {
    fn set_health(&self, health: Health) {
        *self.pruned.archive.health.lock() = health;
    }

    async fn assert_serves_batch(&self, heights: impl Iterator<Item = u32> + Clone) {
        let replies = self.call(heights.clone().map(|height| self.getblock(height)).collect()).await;
        let expected = heights.map(|height| json!({ "result": self.hex(height), "error": null, "id": height }));
        assert_eq!(replies, expected.collect::<Value>());
    }
}

#[tokio::test]
async fn only_a_block_that_was_never_archived_is_called_pruned() {
    let scene = Scene::start(50).await;
    scene.set_health(Health::Down);
    let (status, text) = scene.send("/", None, scene.getblock(60).to_string()).await;
    assert!(status == 500 && text.contains(r#""code":-28"#) && text.contains("too few members"), "{text}");
    let replies = scene.call(json!([scene.getblock(60), scene.getblock(10), scene.getblock(200)])).await;
    assert_eq!(replies[0]["error"]["code"], NOT_NOW);
    assert_eq!(replies[1]["error"], json!({ "code": -1, "message": "Block not available (pruned data)" }));
    assert_eq!(replies[2]["result"], scene.hex(200));
    assert_eq!((scene.rest_status(60).await, scene.rest_status(10).await), (503, 404));
    scene.set_health(Health::Slow(Duration::ZERO));
    assert_eq!(scene.rest_status(60).await, 200);
}

#[tokio::test]
async fn a_group_that_stalls_and_then_dies_still_gets_its_client_an_answer() {
    let scene = Scene::start(0).await;
    // The node's peers are asked, and found wanting, before the group fails.
    scene.set_health(Health::Dying(Duration::from_secs(4)));
    assert_eq!(scene.rest_status(60).await, 503);
}

#[tokio::test]
async fn a_group_that_never_answers_costs_each_client_one_wait() {
    let scene = Scene::start(0).await;
    scene.set_health(Health::Slow(Duration::from_secs(3600)));
    let replies = scene.call((0..20).map(|n| scene.getblock(5 * n)).collect()).await;
    assert!(replies.as_array().unwrap().iter().all(|reply| reply["error"]["code"] == NOT_NOW), "{replies}");
    assert_eq!(scene.pruned.archive.reads.lock().len(), 8, "only the calls that began together were tried");
}

#[tokio::test]
#[ignore = "takes 12 s"]
async fn long_run_reads_go_on_and_wait_their_turn_while_the_group_makes_progress() {
    let scene = Scene::start(0).await;
    scene.set_health(Health::Trickling(Duration::from_secs(11)));
    let slow = scene.assert_serves_batch([10, 20].into_iter());
    let other = Scene::start(0).await;
    other.set_health(Health::Slow(Duration::from_secs(2)));
    // Downward, so that nothing is read ahead.
    let queued = join_all((0..96).rev().map(|height| other.rest_status(height)));
    assert_eq!(tokio::join!(slow, queued).1, [200; 96]);
}

#[tokio::test]
async fn a_full_work_queue_is_waited_for() {
    let scene = Scene::start(0).await;
    scene.pruned.stand_in.set_work_queue(Some(0));
    let make_room = async {
        while scene.pruned.stand_in.turned_away() < 4 {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        scene.pruned.stand_in.set_reply_delay(Duration::from_millis(1));
        scene.pruned.stand_in.set_work_queue(Some(1));
    };
    let batches = join_all((0..3).map(|client| scene.assert_serves_batch(10 * client..10 * client + 4)));
    assert_eq!(tokio::join!(scene.rest_status(70), batches, make_room).0, 200);
}

#[tokio::test]
async fn clients_beyond_the_limit_on_connections_wait_their_turn() {
    // Both ends of two connections for each client are in this process.
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).ok();
    let scene = Scene::start(0).await;
    scene.set_health(Health::Slow(Duration::from_millis(500)));
    let request = format!("GET /rest/block/{}.bin HTTP/1.1\r\nConnection: close\r\n\r\n", scene.hash(5));
    let mut clients = Vec::new();
    for _ in 0..http::MAX_CONNECTIONS + 5 {
        let mut stream = TcpStream::connect(scene.gateway.rpc_address().unwrap()).await.unwrap();
        stream.write_all(request.as_bytes()).await.unwrap();
        clients.push(stream);
    }
    for mut client in clients {
        let mut status = [0; 12];
        client.read_exact(&mut status).await.unwrap();
        assert_eq!(&status, b"HTTP/1.1 200");
    }
}

#[tokio::test]
async fn a_node_that_is_down_looks_like_one_that_is_starting() {
    let Scene { pruned, gateway, .. } = Scene::start(0).await;
    let Pruned { stand_in, node, .. } = pruned;
    drop(stand_in);
    while TcpStream::connect(node.url().trim_start_matches("http://")).await.is_ok() {
        tokio::task::yield_now().await;
    }
    let send = async |path: &str, body: Value| {
        let request = node.rpc().http.post(format!("http://{}{path}", gateway.rpc_address().unwrap()));
        let response = request.body(body.to_string()).send().await.unwrap();
        (response.status().as_u16(), response.json::<Value>().await.unwrap_or_default())
    };
    let (old, new) =
        (json!({ "id": 7, "method": "uptime" }), json!({ "jsonrpc": "2.0", "id": "a", "method": "uptime" }));
    let (status, old_reply) = send("/", old.clone()).await;
    let error = &old_reply["error"];
    assert_eq!((status, &error["code"]), (500, &json!(NOT_NOW)));
    assert!(error["message"].as_str().unwrap().contains("cannot reach the node"));
    assert_eq!(old_reply, json!({ "result": null, "error": error, "id": 7 }));
    let new_reply = json!({ "jsonrpc": "2.0", "error": error, "id": "a" });
    assert_eq!(send("/wallet/w", new.clone()).await, (200, new_reply.clone()));
    let notification = json!({ "jsonrpc": "2.0", "method": "uptime" });
    assert_eq!(send("/", json!([old, notification, new])).await, (200, json!([old_reply, new_reply])));
    assert_eq!(send("/rest/chaininfo.json", Value::Null).await.0, 503);
}

#[tokio::test]
async fn a_call_that_the_node_may_have_run_is_not_said_to_have_failed() {
    let scene = Scene::start(0).await;
    let dying = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let rpc_url = Some(format!("http://{}", dying.local_addr().unwrap()));
    let node = Node::locate(&crate::NodeOptions { rpc_url, ..scene.pruned.stand_in.node_options() }).unwrap();
    let options = GatewayOptions { rpc_listen: Some(([127, 0, 0, 1], 0).into()), ..GatewayOptions::default() };
    let gateway = Gateway::start(options, node, scene.pruned.archive.clone()).await.unwrap();
    let mut client = TcpStream::connect(gateway.rpc_address().unwrap()).await.unwrap();
    client.write_all(b"POST / HTTP/1.1\r\nContent-Length: 17\r\n\r\n{\"method\":\"send\"}").await.unwrap();
    dying.accept().await.unwrap().0.read_u8().await.unwrap();
    assert!(is_closed_in_silence(&mut client).await);
}

#[tokio::test]
async fn archived_blocks_that_a_node_with_a_snapshot_has_yet_to_download_are_served() {
    let scene = Scene::start(0).await;
    scene.pruned.stand_in.load_snapshot(Height(299));
    assert_eq!(scene.call(scene.getblock(110)).await["result"], scene.hex(110));
    scene.assert_serves_batch(111..114).await;
    assert_eq!((scene.rest_status(115).await, scene.rest_status(200).await), (200, 404));
    assert_eq!(scene.call(scene.getblock(200)).await["error"]["message"], "Block not available (not fully downloaded)");
}
