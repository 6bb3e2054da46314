//! How near each method's groups are, and how long they take: on generated topologies, or on the matrices named.
//!
//! `cargo bench -p gcblock-grouping --bench groups -- [hops | landmarks | MATRIX]...`

use std::error::Error;
use std::time::Instant;

use gcblock_grouping::cluster::{Clustering, Method, Options, cluster};
use gcblock_grouping::matrix::{Matrix, ReadOptions};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

type Outcome = Result<(), Box<dyn Error>>;

const METHODS: [Method; 5] = [Method::Refined, Method::Fuzzy, Method::KMeans, Method::Paper, Method::Random];
/// As many addresses as the paper's crawl found.
const GRAPH_NODES: usize = 27_403;
const LINKS_PER_NODE: usize = 8;
/// A link goes to the nearest of this many nodes drawn by lot.
const LINK_CHOICES: usize = 50;
const CITIES: usize = 300;
/// Half way round the globe and back, by routes 1.5 times as long as the great circle, at 200 km/ms.
const ANTIPODES_MS: f32 = 300.0;

/// A point on the unit sphere, and the delay of the host's own line.
struct Host {
    at: [f32; 3],
    last_mile_ms: f32,
}

impl Host {
    fn round_trip(&self, other: &Self) -> f32 {
        let chord = self.at.iter().zip(other.at).map(|(a, b)| (a - b).powi(2)).sum::<f32>().sqrt();
        (chord / 2.0).min(1.0).asin().to_degrees() / 90.0 * ANTIPODES_MS + self.last_mile_ms + other.last_mile_ms
    }
}

/// Hosts around cities of very different sizes, on six continents.
fn world(hosts: usize, random: &mut Xoshiro256PlusPlus) -> Vec<Host> {
    fn near(centre: [f32; 3], spread: f32, random: &mut Xoshiro256PlusPlus) -> [f32; 3] {
        let at = centre.map(|axis| axis + random.random_range(-spread..spread));
        at.map(|axis| axis / at.iter().map(|axis| axis * axis).sum::<f32>().sqrt())
    }
    let continents: Vec<_> = (0..6).map(|_| near([0.0; 3], 1.0, random)).collect();
    let cities: Vec<_> = (0..CITIES).map(|city| near(continents[city % continents.len()], 0.3, random)).collect();
    let host = |_| {
        let city = (CITIES as f32).powf(random.random()) as usize - 1;
        Host { at: near(cities[city], 0.02, random), last_mile_ms: 10_f32.powf(random.random()) }
    };
    (0..hosts).map(host).collect()
}

fn options(method: Method) -> Options {
    let mut options = Options::default();
    options.method = method;
    options
}

/// Clusters, and prints a row of the table.
fn row<'a>(name: &str, matrix: &'a Matrix, options: &Options) -> Result<Clustering<'a>, Box<dyn Error>> {
    let start = Instant::now();
    let found = cluster(matrix, options)?;
    let seconds = start.elapsed().as_secs_f64();
    let sizes = found.groups().iter().map(Vec::len);
    let sizes = format!("{}-{}", sizes.clone().min().unwrap_or(0), sizes.max().unwrap_or(0));
    let [within, adjacent] = [found.within(), found.between()].map(|distance| distance.unwrap_or(f64::NAN));
    let (method, groups, left) = (format!("{:?}", options.method), found.groups().len(), found.ungrouped().len());
    println!("{name:<28} {method:<8} {groups:>6} {sizes:>8} {left:>9} {within:>8.2} {adjacent:>8.2} {seconds:>7.2}");
    Ok(found)
}

/// Section VI-A of the paper: hop distances between some nodes of a larger graph, with its parameters for its method.
fn hops() -> Outcome {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let hosts = world(GRAPH_NODES, &mut random);
    let mut link = |from: &Host| {
        let choices = (0..LINK_CHOICES).map(|_| random.random_range(0..GRAPH_NODES));
        choices.map(|to| (from.round_trip(&hosts[to]), to as u32)).min_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1)
    };
    let links: Vec<Vec<u32>> =
        hosts.iter().map(|from| (0..LINKS_PER_NODE).filter_map(|_| link(from)).collect()).collect();
    let mut papers = options(Method::Paper);
    (papers.centres, papers.merge_distance, papers.split_variance) = (Some(100), Some(5.0), Some(2.0));
    for count in (1_000..=4_000).step_by(500) {
        let matrix = Matrix::from_links(&links, &(0..count).collect::<Vec<_>>())?;
        for options in [&options(Method::Refined), &papers, &options(Method::Random)] {
            row(&format!("{count} hosts, hops"), &matrix, options)?;
        }
    }
    Ok(())
}

/// Each measurement is up to a fifth too long. The groups are then judged on the true round trips.
fn landmarks() -> Outcome {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(2);
    let hosts = world(20_000, &mut random);
    let measure = |a: usize, b: usize| Some(hosts[a].round_trip(&hosts[b]) * random.random_range(1.0..1.2));
    let text = Matrix::from_fn(hosts.len(), 0..32, measure)?.csv().to_string();
    let matrix = Matrix::parse(text.as_bytes(), ReadOptions::default())?;
    for method in METHODS {
        let found = row("20000 hosts, 32 landmarks", &matrix, &options(method))?;
        let to_mates = |group: &[usize], host: usize| {
            let mates = group.iter().filter(|&&mate| mate != host);
            mates.map(|&mate| f64::from(hosts[host].round_trip(&hosts[mate]))).sum::<f64>() / (group.len() - 1) as f64
        };
        let means: Vec<f64> =
            found.groups().iter().flat_map(|group| group.iter().map(|&host| to_mates(group, host))).collect();
        println!("  true round trip to mates: {:.1} ms", means.iter().sum::<f64>() / means.len() as f64);
    }
    Ok(())
}

fn file(path: &str) -> Outcome {
    let bytes = std::fs::read(path).map_err(|error| format!("cannot read {path}: {error}"))?;
    let matrix = Matrix::parse(&bytes, ReadOptions::default())?;
    let name = path.rsplit('/').next().unwrap_or(path);
    METHODS.into_iter().try_for_each(|method| row(name, &matrix, &options(method)).map(drop))
}

fn main() -> Outcome {
    let mut jobs: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with("--")).collect();
    if jobs.is_empty() {
        jobs = vec!["landmarks".into(), "hops".into()];
    }
    println!("{:<28} method   groups    sizes ungrouped   within adjacent seconds", "input");
    for job in jobs {
        match job.as_str() {
            "hops" => hops(),
            "landmarks" => landmarks(),
            path => file(path),
        }?;
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        if let Some(peak) = status.lines().find_map(|line| line.strip_prefix("VmHWM:")) {
            println!("  most memory so far: {}", peak.trim());
        }
    }
    Ok(())
}
