//! Seating by failure domain and by stability.

use std::collections::BTreeSet;

use gcblock_tfr::{Applicant, Scheme, SeatingError, Variant};

use crate::{planned, true_margin, union};

fn in_domains(sizes: &[usize]) -> Vec<Applicant> {
    sizes.iter().zip(0..).flat_map(|(&size, domain)| vec![Applicant::new(domain, 0); size]).collect()
}

#[test]
fn a_seating_is_found_where_a_domain_is_larger_than_the_tolerance() {
    let cases: [(_, _, &[usize], _); 5] = [
        (Scheme::Tfr, 4, &[2, 2], 1),
        (Scheme::Tfr, 22, &[11, 11], 1),
        (Scheme::Tfr, 7, &[7, 4, 3], 1),
        (Scheme::Lrc, 9, &[3, 1, 1, 1, 1, 1, 1], 1),
        (Scheme::Bft, 10, &[3, 3, 2, 2], 2),
    ];
    for (scheme, seats, sizes, lost) in cases {
        let (layout, applicants) = (planned(scheme, seats), in_domains(sizes));
        let positions = layout.seating(&applicants, lost).unwrap();
        assert_eq!(positions.iter().collect::<BTreeSet<_>>().len(), applicants.len());
        assert_eq!(positions.iter().filter(|position| position.level == 0).count(), usize::from(seats));
        for variant in (0..layout.variants()).map(Variant) {
            let held = |domain| {
                let inside = applicants.iter().zip(&positions).filter(|(applicant, _)| applicant.domain == domain);
                union(inside.map(|(_, &position)| layout.fragments(position, variant)))
            };
            assert!(true_margin(&layout, &(0..sizes.len() as u32).map(held).collect::<Vec<_>>()) >= Some(lost));
        }
    }
}

#[test]
fn an_impossible_demand_is_explained() {
    let refusal = |scheme, sizes: &[usize], lost| planned(scheme, 7).seating(&in_domains(sizes), lost).unwrap_err();
    assert_eq!(refusal(Scheme::Tfr, &[4, 3], 2), SeatingError::TooFewDomains { domains: 2, lost: 2 });
    assert!(matches!(refusal(Scheme::Rs, &[3, 2, 2], 1), SeatingError::TooConcentrated { gone: 3, held: 4, .. }));
    assert_eq!(refusal(Scheme::Tfr, &[3, 2, 2], 1), SeatingError::NotFound { lost: 1, gone: 3 });
}

#[test]
fn the_least_steady_members_sit_in_different_local_groups() {
    for seats in [9, 13] {
        let layout = planned(Scheme::Lrc, seats);
        let groups = layout.local_groups();
        let applicants: Vec<_> =
            (0..seats.into()).map(|at| Applicant::new(at, u32::from(at < groups.len() as u32))).collect();
        let positions = layout.seating(&applicants, 0).unwrap();
        assert!(groups.iter().all(|group| positions[..groups.len()].iter().any(|at| group.contains(&at.seat))));
    }
}
