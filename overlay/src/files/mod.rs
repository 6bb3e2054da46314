//! Members' files: putting, getting and looking after them. They use what the chain leaves, in a folder of their own.

mod checking;
mod cipher;
mod deeds;
mod error;
mod eviction;
mod expelled;
mod garbage;
mod garbage_rules;
mod get;
mod holders;
mod keyring;
mod manage;
mod put;
mod repair;
mod serve;
mod stripe;
mod wrapping;

pub(crate) use checking::FileChecker;
pub(crate) use deeds::Deeds;
pub use error::FileError;
pub(crate) use expelled::ClearedFiles;
pub(crate) use garbage::FileCollector;
pub(crate) use get::FileReader;
pub(crate) use holders::FileHolders;
pub(crate) use keyring::Keyring;
pub(crate) use manage::FileManager;
pub use manage::{FileHealth, FileInfo, FileList};
pub(crate) use put::FileWriter;
pub use put::NewFile;
pub(crate) use repair::{Circumstances, FileJob, FileRepairer};
pub(crate) use serve::FileServer;
