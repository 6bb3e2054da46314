//! `gcblock cluster`: forms groups from a matrix of distances.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::error::ErrorKind;
use clap::{Args, ValueEnum};
use grouping::cluster::{self, Clustering, Method, Options};
use grouping::matrix::{DecimalMark, Labels, MAX_FILE_BYTES, Matrix, MatrixError, ReadOptions};
use serde_json::json;

use super::layout_args::ListColumnArgs;

/// The table names this many hosts of a group, and counts the rest.
const NAMED_HOSTS: usize = 40;

#[derive(Args)]
#[command(mut_args = |arg| if ListColumnArgs::owns(&arg) { arg.help_heading("Reading") } else { arg })]
pub(crate) struct ClusterArgs {
    /// A table of distances, or a list of pairs such as from,to,distance; - is standard input
    matrix: PathBuf,

    /// The smallest group (the paper's n) [default: 10, or the largest size if that is less]
    #[arg(long, value_name = "A")]
    min_size: Option<usize>,

    /// The largest group [default: 4 times the smallest]
    #[arg(long, value_name = "B")]
    max_size: Option<usize>,

    /// Leave a host ungrouped if its mean distance to its mates would be greater, in the matrix's unit
    #[arg(long, value_name = "DISTANCE")]
    max_distance: Option<f64>,

    /// The same seed gives the same groups
    #[arg(long, value_name = "S", default_value_t = 0)]
    seed: u64,

    #[arg(long, value_enum, default_value_t = MethodArg::Refined)]
    method: MethodArg,

    /// Draw a map of the groups as SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,

    /// Write each host's group and soft membership as CSV
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,

    /// Which edges of the table hold names [default: detected]
    #[arg(long, value_enum, help_heading = "Reading")]
    labels: Option<LabelsArg>,

    /// The decimal mark [default: detected]
    #[arg(long, value_enum, help_heading = "Reading")]
    decimal: Option<DecimalArg>,

    #[command(flatten)]
    columns: ListColumnArgs,

    /// Centres to start from (the paper's s) [default: hosts / (2 × smallest size)]
    #[arg(long, value_name = "N", help_heading = "ISODATA")]
    centres: Option<usize>,

    /// Merge groups whose centres are closer (the paper's D_min) [default: fitted to the data]
    #[arg(long, value_name = "DISTANCE", help_heading = "ISODATA")]
    merge_distance: Option<f64>,

    /// Split a group with more variance along an axis (the paper's σ_max) [default: fitted to the data]
    #[arg(long, value_name = "VARIANCE", help_heading = "ISODATA")]
    split_variance: Option<f64>,

    /// The most iterations (the paper's v)
    #[arg(long, value_name = "N", default_value_t = Options::default().iterations, help_heading = "ISODATA")]
    iterations: usize,

    /// How soft memberships are; 1 makes them hard
    #[arg(long, value_name = "M", default_value_t = Options::default().fuzziness, help_heading = "ISODATA")]
    fuzziness: f64,
}

#[derive(Clone, Copy, ValueEnum)]
enum MethodArg {
    /// Fuzzy ISODATA on an embedding, within the size bounds, then refined
    Refined,
    /// The same without refinement
    Fuzzy,
    /// Plain k-means on the embedding, within the size bounds, as a baseline
    KMeans,
    /// The paper's plain ISODATA, which knows no largest size
    Paper,
    /// Groups drawn by lot, against regional outages
    Random,
}

#[derive(Clone, Copy, ValueEnum)]
enum LabelsArg {
    None,
    /// The first column names the rows
    Rows,
    /// The first row names the columns
    Columns,
    Both,
}

#[derive(Clone, Copy, ValueEnum)]
enum DecimalArg {
    Point,
    Comma,
}

impl ClusterArgs {
    fn options(&self) -> Options {
        let mut options = Options::default();
        options.method = match self.method {
            MethodArg::Refined => Method::Refined,
            MethodArg::Fuzzy => Method::Fuzzy,
            MethodArg::KMeans => Method::KMeans,
            MethodArg::Paper => Method::Paper,
            MethodArg::Random => Method::Random,
        };
        options.min_size = self.min_size.unwrap_or(options.min_size.min(self.max_size.unwrap_or(usize::MAX)));
        options.max_size = self.max_size.unwrap_or(options.min_size.saturating_mul(4).min(cluster::MAX_GROUP_SIZE));
        options.max_distance = self.max_distance;
        options.seed = self.seed;
        options.centres = self.centres;
        options.merge_distance = self.merge_distance;
        options.split_variance = self.split_variance;
        options.iterations = self.iterations;
        options.fuzziness = self.fuzziness;
        options
    }

    fn read_matrix(&self) -> anyhow::Result<Matrix> {
        let source: Box<dyn Read> = if self.matrix == Path::new("-") {
            Box::new(io::stdin())
        } else {
            let file = File::open(&self.matrix)?;
            anyhow::ensure!(file.metadata()?.len() <= MAX_FILE_BYTES as u64, MatrixError::TooLarge);
            Box::new(file)
        };
        let mut bytes = Vec::new();
        source.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
        let mut options = ReadOptions::default();
        options.labels = self.labels.map(|edges| Labels {
            rows: matches!(edges, LabelsArg::Rows | LabelsArg::Both),
            columns: matches!(edges, LabelsArg::Columns | LabelsArg::Both),
        });
        options.decimal = self.decimal.map(|mark| match mark {
            DecimalArg::Point => DecimalMark::Point,
            DecimalArg::Comma => DecimalMark::Comma,
        });
        Ok(self.columns.parse_matrix(&bytes, options)?)
    }
}

pub(crate) fn run(args: ClusterArgs, json: bool) -> anyhow::Result<()> {
    let options = args.options();
    if let Err(error) = options.check() {
        clap::Error::raw(ErrorKind::ValueValidation, format!("{error}\n")).exit();
    }
    for output in args.plot.iter().chain(&args.csv) {
        let is_input =
            output.canonicalize().is_ok_and(|path| args.matrix.canonicalize().is_ok_and(|input| input == path));
        anyhow::ensure!(!is_input, "{} is the matrix itself; write to another file", output.display());
    }
    let matrix = args.read_matrix().with_context(|| format!("cannot read the matrix {}", args.matrix.display()))?;
    let clustering = cluster::cluster(&matrix, &options)?;
    if matrix.hosts() < options.min_size {
        eprintln!("{} hosts are too few for a group of {}; lower --min-size", matrix.hosts(), options.min_size);
    }
    if let Some(path) = &args.plot {
        write_whole(path, clustering.svg())?;
    }
    if let Some(path) = &args.csv {
        write_whole(path, clustering.csv())?;
    }
    let mut out = BufWriter::new(io::stdout().lock());
    let printed = if json {
        writeln!(out, "{}", as_json(&matrix, &clustering))
    } else {
        print_table(&mut out, &matrix, &clustering)
    };
    match printed.and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Replaces the file at once, so that it is never seen half written.
pub(super) fn write_whole(path: &Path, content: impl Display) -> anyhow::Result<()> {
    let fill = |file: &File| -> io::Result<()> {
        let mut out = BufWriter::new(file);
        write!(out, "{content}")?;
        out.flush()
    };
    let write = || -> io::Result<()> {
        // A device or a pipe, such as /dev/stdout, must be written to and not replaced.
        if path.symlink_metadata().is_ok_and(|existing| !existing.is_file()) {
            return fill(&File::create(path)?);
        }
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let draft = tempfile::Builder::new().make_in(folder, |path| File::create_new(path))?;
        fill(draft.as_file())?;
        draft.as_file().sync_all()?;
        draft.persist(path).map(drop).map_err(|failure| failure.error)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

fn as_json(matrix: &Matrix, clustering: &Clustering) -> serde_json::Value {
    let numbers = 0..clustering.groups().len();
    json!({
        "groups": clustering.groups(),
        "ungrouped": clustering.ungrouped(),
        "within": clustering.within().map(rounded),
        "between": clustering.between().map(rounded),
        "measured_share": clustering.measured_share().map(rounded),
        "group_distances": numbers.map(|group| clustering.within_group(group).map(rounded)).collect::<Vec<_>>(),
        "labels": (0..matrix.hosts()).map(|host| matrix.label(host)).collect::<Vec<_>>(),
    })
}

fn print_table(out: &mut impl Write, matrix: &Matrix, clustering: &Clustering) -> io::Result<()> {
    let shown = |distance: Option<f64>| distance.map_or("-".into(), |distance| rounded(distance).to_string());
    let names = |hosts: &[usize]| {
        let named = hosts.iter().take(NAMED_HOSTS).map(|&host| matrix.label(host).replace(char::is_control, " "));
        let more = (hosts.len() > NAMED_HOSTS).then(|| format!("and {} more", hosts.len() - NAMED_HOSTS));
        named.chain(more).collect::<Vec<_>>().join(", ")
    };
    writeln!(out, "group  size    within  adjacent  hosts")?;
    for (number, hosts) in clustering.groups().iter().enumerate() {
        let within = shown(clustering.within_group(number));
        let adjacent = shown(clustering.adjacent(number).map(|(_, distance)| distance));
        writeln!(out, "{number:>5} {:>5} {within:>9} {adjacent:>9}  {}", hosts.len(), names(hosts))?;
    }
    if !clustering.ungrouped().is_empty() {
        writeln!(out, "ungrouped: {}", names(clustering.ungrouped()))?;
    }
    let (groups, ungrouped) = (clustering.groups().len(), clustering.ungrouped().len());
    writeln!(out, "\nhosts: {}, groups: {groups}, ungrouped: {ungrouped}", matrix.hosts())?;
    writeln!(out, "mean distance to group mates:        {}", shown(clustering.within()))?;
    writeln!(out, "mean distance to the adjacent group: {}", shown(clustering.between()))?;
    match clustering.measured_share() {
        Some(share) if share <= 0.5 => {
            writeln!(out, "These rest on estimates: {:.0}% of the pairs were measured.", share * 100.0)
        }
        _ => Ok(()),
    }
}

/// To four significant digits, whatever the unit.
fn rounded(value: f64) -> f64 {
    format!("{value:.3e}").parse().unwrap_or(value)
}
