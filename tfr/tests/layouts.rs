//! Layouts keep their promises.
use gcblock_tfr::*;
#[test]
fn planned_layouts_pass_their_check() {
    for seats in 2..30 {
        for scheme in [Scheme::Tfr, Scheme::Rs] {
            let layout = plan(&PlanRequest::new(scheme, seats, None)).unwrap();
            layout.check().unwrap();
            let holders: Vec<_> =
                (0..seats).map(|seat| layout.fragments(Position { level: 0, seat: Seat(seat) }, Variant(0))).collect();
            assert!(layout.margin(Variant(0), &holders) >= Some(layout.tolerance()));
        }
    }
}
