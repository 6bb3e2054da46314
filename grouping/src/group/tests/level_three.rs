//! The rules that format level 3 adds.

use super::*;

#[test]
fn an_older_group_fills_its_past_only_on_its_authoritys_word() {
    let fill = |revision, fills| Resolution::SetFillPast { revision, fills };
    for level in [1, 2] {
        let mut bench = Bench::at(level, 3, 4);
        assert_eq!(bench.judge(&bench.resolve(fill(0, true), &[0])), Err(Objection::NeedsLevel(3)));
        bench.log(bench.resolve(Resolution::Raise(3), &[0]));
        assert!(!bench.group.fills_past());
        assert!(bench.judge(&bench.resolve(fill(0, true), &[1, 2, 3])).is_err());
        bench.log(bench.resolve(fill(0, true), &[0]));
        assert!(bench.group.fills_past());
        bench.log(bench.resolve(fill(1, false), &[0]));
        assert_eq!(bench.judge(&bench.resolve(fill(0, true), &[0])), Err(Objection::Stale));
        assert!(!bench.group.fills_past());
    }
    assert!(Bench::at(3, 3, 4).group.fills_past());
}

#[test]
fn an_open_group_counts_all_members_without_an_address_as_one_subnet() {
    let open_at = |level| {
        let (mut bench, open) = (Bench::at(level, 3, 1), OpenPolicy::default());
        let policy = Policy { open: Some(open), ..bench.group.policy().clone() };
        bench.log(bench.resolve(Resolution::SetPolicy { revision: 0, policy }, &[0]));
        bench
    };
    let applies = |bench: &Bench, member, ip| bench.admission(member, Pass::Open, ip);
    assert_eq!(open_at(2).judge(&applies(&open_at(2), 1, None)), Err(Objection::NeedsLevel(3)));

    let (mut bench, open) = (open_at(3), OpenPolicy::default());
    for member in 1..=open.per_subnet {
        bench.log(applies(&bench, member as u8, None));
        bench.now = bench.now.plus(open.admit_every);
    }
    assert_eq!(bench.judge(&applies(&bench, 20, None)), Err(Objection::SubnetTaken));
    assert_eq!(bench.judge(&applies(&bench, 20, Some([10, 0, 9, 7].into()))), Ok(()));
}
