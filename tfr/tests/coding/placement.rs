//! Pins who adopts what, and who sits where. Members of every version must agree on both, so if this fails, change the
//! code and not the vectors.

use std::collections::BTreeSet;

use gcblock_tfr::{Applicant, FragmentSet, Layout, Position, Scheme, Seat, Variant};

const VECTORS: &str = include_str!("golden/placement.txt");

fn pair(text: &str, separator: char) -> (u16, u16) {
    let (first, second) = text.split_once(separator).unwrap();
    (first.parse().unwrap(), second.parse().unwrap())
}

fn adoptions(layout: &Layout, variant: Variant, members: &[&str]) -> String {
    let held = |member: &&str| {
        let (level, seat) = pair(member.trim_end_matches('!'), '.');
        layout.fragments(Position { level, seat: Seat(seat) }, variant)
    };
    let seated: Vec<_> = members.iter().map(held).collect();
    let has_room: Vec<_> = members.iter().map(|member| !member.ends_with('!')).collect();
    let show = |set: &FragmentSet| format!("{set:?}").replace(' ', "");
    layout.adoptions(variant, &seated, &has_room).iter().map(show).collect::<Vec<_>>().join(" ")
}

fn seating(layout: &Layout, domain_losses: u16, members: &[&str]) -> String {
    let applicant = |member: &&str| {
        let (domain, instability) = pair(member, '/');
        Applicant::new(domain.into(), instability.into())
    };
    match layout.seating(&members.iter().map(applicant).collect::<Vec<_>>(), domain_losses) {
        Ok(positions) => positions.iter().map(|it| format!("{}.{}", it.level, it.seat.0)).collect::<Vec<_>>().join(" "),
        Err(error) => format!("{error:?}"),
    }
}

fn answer(layout: &Layout, question: &str) -> String {
    match &question.split(' ').collect::<Vec<_>>()[..] {
        ["adoptions", variant, members @ ..] => adoptions(layout, Variant(variant.parse().unwrap()), members),
        ["seating", losses, members @ ..] => seating(layout, losses.parse().unwrap(), members),
        _ => panic!("{question} is no question"),
    }
}

#[test]
fn adoptions_and_seatings_are_those_of_the_first_release() {
    let (mut layout, mut covered) = (None::<Layout>, BTreeSet::new());
    for line in VECTORS.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        if let Some(stored) = line.strip_prefix("layout ") {
            layout = Some(postcard::from_bytes(&hex::decode(stored).unwrap()).unwrap());
            continue;
        }
        let (layout, (question, expected)) = (layout.as_ref().unwrap(), line.split_once(" => ").unwrap());
        assert_eq!(answer(layout, question), expected, "{} of {}: {question}", layout.scheme(), layout.seats());
        covered.insert((layout.scheme().to_string(), question.starts_with("seating")));
    }
    assert_eq!(covered.len(), 2 * Scheme::ALL.len());
}
