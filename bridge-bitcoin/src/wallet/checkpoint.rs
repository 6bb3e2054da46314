//! How far a rescan has come, kept on disk so that it resumes.

use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::{Deserialize, Serialize};
use tfr::{Digest, Height};

use super::rpc::Scripts;

const VERSION: u8 = 1;

#[derive(Serialize, Deserialize)]
struct Saved {
    version: u8,
    /// Names the first height and the descriptors. With other ones, the blocks must be read again.
    job: String,
    /// A wallet that knows fewer was made anew since.
    transactions: u64,
    /// How many scripts it watched. Any that it has gained since may be in the blocks that were read.
    #[serde(default)]
    scripts: Option<u64>,
    next: Height,
}

pub(super) struct Checkpoint {
    path: PathBuf,
    job: String,
    scripts: u64,
}

impl Checkpoint {
    /// `name` is a wallet's, or that of one of the gateway's jobs.
    pub(super) fn new(dir: &Path, name: &str, from: Height, scripts: &Scripts) -> Self {
        // A wallet's name may be any path.
        let path = dir.join(format!("rescan-{:.16}.json", Digest::tagged("gcblock/rescan/wallet", name.as_bytes())));
        let job = Digest::of("gcblock/rescan/job", &(from, scripts.0.keys().collect::<Vec<_>>())).to_string();
        Self { path, job, scripts: scripts.count() }
    }

    /// Where an earlier run of the same job stopped. A file that cannot be used only costs starting over.
    pub(super) fn load(&self, transactions: u64) -> Option<Height> {
        let saved: Saved = serde_json::from_slice(&fs::read(&self.path).ok()?).ok()?;
        let is_same_wallet =
            saved.transactions <= transactions && saved.scripts.is_none_or(|count| count == self.scripts);
        (saved.version == VERSION && saved.job == self.job && is_same_wallet).then_some(saved.next)
    }

    pub(super) fn save(&self, next: Height, transactions: u64, scripts: &Scripts) -> io::Result<()> {
        let draft = self.path.with_extension("tmp");
        fs::write(
            &draft,
            crate::json::text(&Saved {
                version: VERSION,
                job: self.job.clone(),
                transactions,
                scripts: Some(scripts.count()),
                next,
            }),
        )?;
        fs::rename(draft, &self.path)
    }

    pub(super) fn clear(&self) -> io::Result<()> {
        fs::remove_file(&self.path).or_else(|e| if e.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(e) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_job_on_the_same_wallet_resumes() {
        let dir = tempfile::tempdir().unwrap();
        let checkpoint = |wallet, from, descriptor: &str| {
            Checkpoint::new(dir.path(), wallet, Height(from), &Scripts([(descriptor.to_owned(), None)].into()))
        };
        checkpoint("../a", 1, "x").save(Height(500), 7, &Scripts([("x".to_owned(), None)].into())).unwrap();
        let wider = Scripts([("x".to_owned(), Some([0, 9]))].into());
        assert_eq!(Checkpoint::new(dir.path(), "../a", Height(1), &wider).load(8), None);
        assert_eq!(checkpoint("../a", 1, "x").load(8), Some(Height(500)));
        assert_eq!(checkpoint("../a", 1, "x").load(0), None);
        for other in [checkpoint("b", 1, "x"), checkpoint("../a", 2, "x"), checkpoint("../a", 1, "y")] {
            assert_eq!(other.load(8), None);
        }
        checkpoint("../a", 1, "x").clear().unwrap();
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
    }
}
