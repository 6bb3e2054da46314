//! Mistakes that operators make: each gets an error that names the cause, and changes nothing.

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::site::Site;

#[track_caller]
fn says(said: String, cause: &str) {
    assert!(said.contains(cause), "{said}");
}

#[test]
fn wrong_tickets_and_impossible_groups_are_refused() {
    let mut site = Site::new(StandInChain::generate(20, 1));
    (0..3).for_each(|_| _ = site.add(&[]));
    let [founder, second, third] = &site.members[..] else { unreachable!() };
    assert!(founder.status()["group"].is_null());
    says(founder.refusal(&["group", "invite"]), "in no group yet");
    says(founder.refusal(&["restore", "1", "--out", "-"]), "in no group yet");
    says(founder.refusal(&["group", "create", "--seats", "1"]), "--seats must be from 2");
    says(founder.refusal(&["group", "create", "--seats", "4", "--depth", "0"]), "--depth must be");
    founder.run(&["group", "create", "--seats", "4"]);
    says(founder.refusal(&["group", "create", "--seats", "4"]), "already in the group");

    let ticket = founder.run(&["group", "invite"]);
    says(second.refusal(&["group", "join", "hello"]), "not a ticket");
    says(second.refusal(&["group", "join", &ticket[..ticket.len() - 9]]), "cut short or mistyped");
    says(founder.refusal(&["group", "join", &ticket]), "made by this very sidecar");
    says(second.refusal(&["group", "join", &founder.run(&["group", "invite", "--valid-for", "0s"])]), "expired");
    second.run(&["group", "join", &format!("{}\r\n", &ticket[..60]), &ticket[60..].to_uppercase()]);
    says(third.refusal(&["group", "join", &ticket]), "has been used");
    assert!(third.status()["group"].is_null());
    says(founder.refusal(&["restore", "5", "--out", "-"]), "height 5 is not in the archive");

    let ticket = founder.run(&["group", "invite"]);
    site.members[0].kill();
    says(site.members[2].refusal(&["group", "join", &ticket]), "cannot be reached");
    says(site.members[0].refusal(&["status"]), "no sidecar is running");
}

#[test]
fn a_second_sidecar_is_refused() {
    let mut site = Site::new(StandInChain::generate(20, 1));
    let member = site.add(&[]);
    let run: Vec<_> = ["run"].into_iter().chain(member.flags.iter().map(String::as_str)).collect();
    says(member.refusal(&run), "another sidecar is running");
    assert_eq!(member.status()["id"], member.id());
}

#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_a_group_on_another_chain_is_refused() {
    let mut site = Site::new(StandInChain::generate(20, 1));
    site.add(&[]);
    site.found(&["--seats", "4"]);
    let mainnet = concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/data/mainnet-0-4521.blk");
    site.chain = StandInChain::from_blk(mainnet.as_ref()).unwrap();
    site.add(&[]);
    let ticket = site.members[0].run(&["group", "invite"]);
    says(site.members[1].refusal(&["group", "join", &ticket]), "the group archives regtest, and this node is on main");
    assert_eq!(site.members[0].status()["group"]["members"].as_array().unwrap().len(), 1);
}
