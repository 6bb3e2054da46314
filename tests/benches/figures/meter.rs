//! Measuring: clocks, quantiles, and what Linux tells of a process.

use std::fs;
use std::path::Path;
use std::time::Instant;

use gcblock_tests::sidecar::Sidecar;

/// Linux counts CPU time in hundredths of a second on every common architecture.
const TICKS_A_SECOND: f64 = 100.0;

/// The job's result, and its time in seconds.
pub(crate) fn timed<T>(job: impl FnOnce() -> T) -> (T, f64) {
    let start = Instant::now();
    (std::hint::black_box(job()), start.elapsed().as_secs_f64())
}

/// The value that this `part` of the samples does not exceed.
pub(crate) fn quantile(samples: &[f64], part: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((sorted.len() as f64 * part).ceil() as usize).max(1) - 1]
}

pub(crate) fn median(samples: &[f64]) -> f64 {
    quantile(samples, 0.5)
}

fn proc_file(sidecar: &Sidecar, name: &str) -> String {
    fs::read_to_string(format!("/proc/{}/{name}", sidecar.pid().expect("it is running"))).expect("this is Linux")
}

fn cpu_seconds_in(stat: &str) -> f64 {
    let after_name = stat.rsplit_once(')').expect("the name is in brackets").1;
    let user_and_system = after_name.split_whitespace().skip(11).take(2);
    user_and_system.map(|ticks| ticks.parse::<f64>().expect("a count")).sum::<f64>() / TICKS_A_SECOND
}

/// In user and system mode, on all threads.
pub(crate) fn cpu_seconds(sidecar: &Sidecar) -> f64 {
    cpu_seconds_in(&proc_file(sidecar, "stat"))
}

/// The CPU time that `job` takes on this thread.
pub(crate) fn cpu_timed(job: impl FnOnce()) -> f64 {
    let so_far = || cpu_seconds_in(&fs::read_to_string("/proc/thread-self/stat").expect("this is Linux"));
    let before = so_far();
    job();
    so_far() - before
}

pub(crate) fn peak_memory_mb(sidecar: &Sidecar) -> f64 {
    peak_memory_in(&proc_file(sidecar, "status"))
}

pub(crate) fn own_peak_memory_mb() -> f64 {
    peak_memory_in(&fs::read_to_string("/proc/self/status").expect("this is Linux"))
}

/// What the files directly in `folder` take. It is 0 while there is no such folder.
pub(crate) fn folder_bytes(folder: &Path) -> u64 {
    let files = fs::read_dir(folder).into_iter().flatten().flatten();
    files.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum()
}

fn peak_memory_in(status: &str) -> f64 {
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB"));
    kibibytes.and_then(|count| count.parse::<f64>().ok()).expect("Linux tells the peak") * 1024.0 / 1e6
}
