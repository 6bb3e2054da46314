//! Members' files in a storm: they never come back changed, and are not lost within their margin.

use std::sync::Arc;

use bytes::Bytes;
use futures::{TryStreamExt as _, stream};
use grouping::files::FileId;
use overlay::{FileError, NewFile, Sidecar};
use tokio::time::sleep;

use super::Promise;
use super::machine::Machine;
use super::world::{HEARTBEAT, World};

/// How often a healed group is asked for a file before it counts as lost.
const LAST_TRIES: usize = 12;

/// A file whose put has succeeded.
#[derive(Clone)]
pub(super) struct StoredFile {
    id: FileId,
    bytes: Bytes,
    /// How many members it could do without, just after it was put.
    margin: Option<u16>,
}

pub(super) fn put(world: &Arc<World>, owner: &Machine) {
    let (world, Some(sidecar)) = (world.clone(), owner.sidecar()) else { return };
    let bytes = Bytes::from(world.random_bytes().repeat(world.within(1..40)));
    let mut new = NewFile::default();
    new.len = bytes.len() as u64;
    tokio::spawn(async move {
        let Ok(id) = sidecar.put_file(new, stream::iter([Ok(bytes.clone())])).await else { return };
        world.note("files put", None);
        let margin = sidecar.file_health(id).await.ok().and_then(|health| health.margin);
        world.files.lock().push(StoredFile { id, bytes, margin });
    });
}

pub(super) fn get_one(world: &Arc<World>, reader: &Machine) {
    let files = world.files.lock().clone();
    let (world, Some((sidecar, file))) = (world.clone(), reader.sidecar().zip(world.pick(files))) else { return };
    tokio::spawn(async move { get(&world, &sidecar, &file).await.ok() });
}

async fn get(world: &World, reader: &Sidecar, file: &StoredFile) -> Result<(), FileError> {
    let parts: Vec<Bytes> = reader.get_file(file.id).await?.try_collect().await?;
    world.count("files read");
    world
        .demand(parts.concat() == file.bytes, Promise::RightBytes, || format!("file {:.8} came back changed", file.id));
    Ok(())
}

/// After healing. `losses` is how many members may have lost their fragments.
pub(super) async fn get_all(world: &World, losses: usize) {
    let files = world.files.lock().clone();
    for file in files.iter().filter(|file| file.margin.is_some_and(|margin| usize::from(margin) >= losses)) {
        let group = world.agreed();
        // A file goes with its owner, and a recovery may go back to a log from before it was put.
        let Some(logged) = group.shelf().by_id(file.id) else { continue };
        let may_read =
            |it: &Arc<Machine>| it.cheat().is_none() && group.is_present(it.id) && logged.keys.contains_key(&it.id);
        let Some(reader) = world.machines().into_iter().filter(may_read).find_map(|it| it.sidecar()) else { continue };
        let mut outcome = get(world, &reader, file).await;
        for _ in 1..LAST_TRIES {
            if outcome.is_err() {
                sleep(HEARTBEAT).await;
                outcome = get(world, &reader, file).await;
            }
        }
        world.count("files checked after healing");
        world.demand(outcome.is_ok(), Promise::NothingLost, || format!("file {:.8}: {outcome:?}", file.id));
    }
}
