//! The rule that format level 3 adds.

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
