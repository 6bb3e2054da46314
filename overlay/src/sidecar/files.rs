//! The operator's commands on members' files.

use std::io;

use bytes::Bytes;
use futures::Stream;
use grouping::files::{FileId, RuleChange};

use super::Sidecar;
use crate::files::{FileError, FileHealth, FileInfo, FileList, NewFile};

impl Sidecar {
    /// The file's bytes, each checked. Where reads are counted this spends a token, unless this member's last read
    /// has not been ended with [`end_read`](Self::end_read): a read that fails can be tried again.
    pub async fn get_file(
        &self,
        id: FileId,
    ) -> Result<impl Stream<Item = Result<Bytes, FileError>> + Send + use<>, FileError> {
        self.session()?.file_reader.get_file(id).await
    }

    /// Ends this member's counted read, if it has one. After a file's last, its holders delete it.
    pub async fn end_read(&self, id: FileId) -> Result<(), FileError> {
        self.session()?.file_reader.end_read(id).await
    }

    pub async fn files(&self) -> Result<FileList, FileError> {
        self.session()?.file_manager.files().await
    }

    /// The one file whose ID starts with these lower-case hex digits.
    pub async fn find_file(&self, digits: &str) -> Result<(FileId, FileInfo), FileError> {
        self.session()?.file_manager.find_file(digits).await
    }

    pub async fn file_health(&self, id: FileId) -> Result<FileHealth, FileError> {
        self.session()?.file_manager.file_health(id).await
    }

    /// It also wraps the key anew for every reader.
    pub async fn change_file_rules(&self, id: FileId, change: RuleChange) -> Result<(), FileError> {
        self.session()?.file_manager.change_file_rules(id, change).await
    }

    /// Holders delete the file once the counted reads that are open have ended.
    pub async fn remove_file(&self, id: FileId) -> Result<(), FileError> {
        self.session()?.file_manager.remove_file(id).await
    }

    /// Says why `new` could not be put now, before anything of it is read.
    pub async fn check_file(&self, new: &NewFile) -> Result<(), FileError> {
        self.session()?.file_writer.check_file(new).await
    }

    /// Returns once every fragment is on its holder's disk and the log has the file. If `bytes` fails or the future
    /// is dropped, the holders delete what they were sent.
    pub async fn put_file(
        &self,
        new: NewFile,
        bytes: impl Stream<Item = io::Result<Bytes>> + Send + Unpin,
    ) -> Result<FileId, FileError> {
        self.session()?.file_writer.put_file(new, bytes).await
    }
}
