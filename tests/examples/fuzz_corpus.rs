//! Writes valid examples for each fuzz target under a folder, as `cargo fuzz` expects them in `fuzz/corpus`.

use std::path::PathBuf;
use std::{fs, io};

fn main() -> io::Result<()> {
    let corpus = PathBuf::from(std::env::args_os().nth(1).unwrap_or("fuzz/corpus".into()));
    for target in gcblock_tests::fuzz::TARGETS {
        let folder = corpus.join(target.name);
        fs::create_dir_all(&folder)?;
        for (index, example) in (target.examples)().into_iter().enumerate() {
            fs::write(folder.join(format!("example-{index}")), example)?;
        }
    }
    Ok(())
}
