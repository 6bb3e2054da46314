//! Groups keep their bounds, find what was planted, and are as good as stated on real latencies.

use rand::RngExt;

use super::*;
use crate::matrix::ReadOptions;

fn sized(min_size: usize, max_size: usize) -> Options {
    Options { min_size, max_size, ..Options::default() }
}

/// Host `h` lives in town `towns[h]`. Towns are 100 or more apart, and neighbours about 5.
fn towns(towns: &[usize], landmarks: impl IntoIterator<Item = usize>) -> Matrix {
    let apart = |a: usize, b: usize| (100 * towns[a].abs_diff(towns[b]) + 4 + (a + b) % 3) as f32;
    Matrix::from_fn(towns.len(), landmarks, |a, b| Some(apart(a, b))).unwrap()
}

fn assert_unmixed(clustering: &Clustering, towns: &[usize]) {
    for group in clustering.groups() {
        assert!(group.iter().all(|&host| towns[host] == towns[group[0]]), "{group:?}");
    }
}

#[test]
fn every_method_finds_planted_towns_and_lots_do_not() {
    let homes: Vec<usize> = (0..60).map(|host| host % 4).collect();
    let matrix = towns(&homes, 0..60);
    for method in [Method::Refined, Method::Fuzzy, Method::KMeans, Method::Paper] {
        // k-means cannot split a group, so it must be told how many there are.
        let centres = (method == Method::KMeans).then_some(4);
        let clustering = cluster(&matrix, &Options { method, centres, ..sized(10, 40) }).unwrap();
        assert_unmixed(&clustering, &homes);
        assert_eq!((clustering.groups().len(), clustering.ungrouped()), (4, &[][..]), "{method:?}");
        assert!(
            (4.0..6.0).contains(&clustering.within().unwrap())
                && (104.0..106.0).contains(&clustering.between().unwrap())
        );
        assert!(clustering.placements().iter().all(|placement| placement.membership > 0.99));
    }
    assert!(cluster(&matrix, &Options { method: Method::Random, ..sized(10, 40) }).unwrap().within().unwrap() > 100.0);
}

#[test]
fn soft_memberships_part_two_towns_that_share_a_centre() {
    let homes: Vec<usize> = (0..60).map(|host| host % 4).collect();
    let matrix = towns(&homes, 0..60);
    for seed in 0..20 {
        let options = Options { method: Method::Fuzzy, centres: Some(3), seed, ..sized(10, 40) };
        assert_unmixed(&cluster(&matrix, &options).unwrap(), &homes);
    }
}

#[test]
fn the_papers_parameters_discard_split_and_merge() {
    let homes: Vec<usize> = (0..43).map(|host| if host < 40 { host % 2 } else { 2 }).collect();
    let matrix = towns(&homes, 0..43);
    let sizes = |centres, merge_distance, split_variance| {
        let (centres, merge_distance, split_variance) = (Some(centres), Some(merge_distance), Some(split_variance));
        let options = Options { method: Method::Paper, centres, merge_distance, split_variance, ..sized(4, 40) };
        cluster(&matrix, &options).unwrap().groups().iter().map(Vec::len).collect::<Vec<_>>()
    };
    assert_eq!(sizes(1, 0.0, 1e9), [43]);
    assert_eq!(sizes(1, 0.0, 2000.0), [20, 23]);
    assert_eq!(sizes(6, 1e6, 1e9), [43]);
    // Three hosts are too few for a group, so they join the nearest one.
    assert_eq!(sizes(8, 100.0, 1e9), [20, 23]);
}

#[test]
fn sizes_stay_within_bounds_and_only_hosts_without_room_are_left() {
    let mut random = Random::seed_from_u64(1);
    for seed in 0..150 {
        let (hosts, min) = (random.random_range(2..60), random.random_range(2..12));
        let max = min + random.random_range(0..4);
        let homes: Vec<usize> = (0..hosts).map(|_| random.random_range(0..5)).collect();
        let matrix = towns(&homes, 0..hosts);
        let method = [Method::Refined, Method::Fuzzy, Method::Fuzzy, Method::KMeans, Method::Random][seed as usize % 5];
        let clustering = cluster(&matrix, &Options { method, seed, ..sized(min, max) }).unwrap();
        assert!(clustering.groups().iter().all(|group| (min..=max).contains(&group.len())), "seed {seed}");
        assert_eq!(clustering.ungrouped().len(), hosts.saturating_sub(hosts / min * max), "seed {seed}");
        let mut all = [clustering.groups().concat(), clustering.ungrouped().to_vec()].concat();
        all.sort_unstable();
        assert!(all.into_iter().eq(0..hosts), "seed {seed}");
    }
}

#[test]
fn hosts_too_far_from_everyone_stay_ungrouped() {
    let homes = [0, 0, 0, 0, 1, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 7];
    let matrix = towns(&homes, 0..homes.len());
    assert_eq!(cluster(&matrix, &sized(3, 5)).unwrap().ungrouped().len(), 0);
    for (max, ungrouped) in [(5, 3), (3, 7)] {
        let clustering = cluster(&matrix, &Options { max_distance: Some(20.0), ..sized(3, max) }).unwrap();
        assert_unmixed(&clustering, &homes);
        assert_eq!((clustering.groups().len(), clustering.ungrouped().len()), (3, ungrouped));
    }
}

#[test]
fn gaps_landmarks_and_wild_measurements_do_not_hide_the_towns() {
    let homes: Vec<usize> = (0..120).map(|host| host % 6).collect();
    let full = towns(&homes, 0..120);
    let mut random = Random::seed_from_u64(2);
    let damaged = Matrix::from_fn(120, 0..120, |a, b| match random.random_range(0..100) {
        0..60 => None,
        60..62 => full.get(a, b).map(|distance| distance * 20.0),
        _ => full.get(a, b),
    });
    for matrix in [damaged.unwrap(), towns(&homes, 0..12)] {
        let clustering = cluster(&matrix, &Options { method: Method::Fuzzy, ..sized(10, 40) }).unwrap();
        assert_unmixed(&clustering, &homes);
        assert_eq!(clustering.ungrouped().len(), 0);
    }
    let islands = Matrix::from_fn(9, 0..9, |a, b| (a < 8 && b < 8 && a % 2 == b % 2).then_some(5.0)).unwrap();
    let clustering = cluster(&islands, &sized(3, 8)).unwrap();
    assert_eq!((clustering.groups(), clustering.ungrouped()), (&[vec![0, 2, 4, 6], vec![1, 3, 5, 7]][..], &[8][..]));
}

#[test]
fn a_seed_fixes_the_groups_whatever_the_unit() {
    let in_unit =
        |unit: f32| Matrix::from_fn(50, 0..50, |a, b| Some((1 + a * b % 17 + a.abs_diff(b)) as f32 * unit)).unwrap();
    let groups = |matrix: &Matrix, method, seed| {
        cluster(matrix, &Options { method, seed, ..sized(5, 9) }).unwrap().groups().to_vec()
    };
    assert_eq!(groups(&in_unit(1.0), Method::Refined, 3), groups(&in_unit(0.001), Method::Refined, 3));
    assert_ne!(groups(&in_unit(1.0), Method::Random, 3), groups(&in_unit(1.0), Method::Random, 4));
}

#[test]
fn k_means_gives_the_same_centres_on_any_number_of_threads() {
    let points = points::Points::from_fn(2000, 8, |index, axis| (index * index * (axis + 3) % 1009) as f32 * 7.3);
    let centres = |threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| k_means::centres(&points, 30, 20, &mut Random::seed_from_u64(4)))
    };
    let alone = centres(1);
    assert_ne!(alone.view(), seeds::spread(&points, 30, &mut Random::seed_from_u64(4)).view());
    for threads in [2, 7] {
        assert_eq!(centres(threads).view(), alone.view(), "{threads} threads");
    }
}

#[test]
fn k_means_takes_more_centres_than_there_are_different_points() {
    let points = points::Points::from_fn(12, 8, |_, _| 5.0);
    let centres = k_means::centres(&points, 12, 100, &mut Random::seed_from_u64(5));
    assert_eq!(k_means::groups(&points, &centres, 2), [Vec::from_iter(0..12)]);
}

#[test]
fn labels_stay_text_in_the_map_and_the_csv() {
    let matrix =
        towns(&[0, 0, 5], 0..3).with_labels(["<script>&\u{1}", "=cmd(),\"x\"", "far"].map(String::from).to_vec());
    let clustering = cluster(&matrix, &sized(2, 2)).unwrap();
    let svg = clustering.svg().to_string();
    assert!(
        svg.contains("<title>&lt;script&gt;&amp; : group 0</title>")
            && svg.contains("far: no group")
            && !svg.contains("NaN")
    );
    let csv = clustering.csv().to_string();
    assert_eq!(csv.lines().skip(2).collect::<Vec<_>>(), ["1,\"'=cmd(),\"\"x\"\"\",0,5,1.000,", "2,far,,,,"]);
}

#[test]
fn impossible_options_are_refused() {
    assert_eq!(sized(5, 4).check(), Err(OptionsError::Sizes { min: 5, max: 4 }));
    assert!(Options { max_distance: Some(f64::NAN), ..sized(2, 4) }.check().is_err());
    assert!(Options { fuzziness: 0.5, ..sized(2, 4) }.check().is_err());
}

#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_planetlab_groups_are_within_19_6_ms() {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data/latency");
    let read = |name: &str| Matrix::parse(&std::fs::read(folder.join(name)).unwrap(), ReadOptions::default()).unwrap();
    let matrix = read("planetlab-490-median.csv");
    let clustering = cluster(&matrix, &sized(10, 40)).unwrap();
    assert!(
        clustering.ungrouped().is_empty() && clustering.groups().iter().all(|group| (10..=40).contains(&group.len()))
    );
    let to_mates = |group: &Group, host| {
        group.iter().filter_map(|&mate| matrix.get(host, mate)).sum::<f32>() / (group.len() - 1) as f32
    };
    let mean =
        clustering.groups().iter().flat_map(|group| group.iter().map(|&host| to_mates(group, host))).sum::<f32>()
            / 490.0;
    assert!(mean <= 19.6 && (clustering.within().unwrap() - f64::from(mean)).abs() < 0.01, "{mean}");

    let (milliseconds, seconds) = (read("seattle-99-t001.csv"), read("seattle-99-seconds.tsv"));
    assert_eq!(
        cluster(&milliseconds, &sized(10, 40)).unwrap().groups(),
        cluster(&seconds, &sized(10, 40)).unwrap().groups()
    );
}
