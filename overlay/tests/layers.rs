//! Holds the crate's source to its layers, as docs/architecture.md draws them.

#![cfg(test)]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// From the bottom up. Each may import only those before it.
const LAYERS: [&str; 24] = [
    "ports",
    "runtime",
    "wire",
    "store",
    "net",
    "index",
    "context",
    "view",
    "node",
    "peers",
    "consensus",
    "segments",
    "foundation",
    "read",
    "indexing",
    "seal",
    "files",
    "maintenance",
    "governance",
    "prune",
    "api",
    "session",
    "sidecar",
    "finding",
];

const MOST_FILES_FOR_A_TYPE: usize = 8;

/// The store's methods that delete fragments which are sound.
const DELETIONS: [&str; 4] = [".withhold(", ".drop_withheld(", ".remove_draft(", ".discard("];

struct SourceFile {
    /// Below `src`.
    path: PathBuf,
    /// Without comments, and without the tests at its end.
    code: String,
}

impl SourceFile {
    fn new(path: impl Into<PathBuf>, text: &str) -> Self {
        let before_tests = text.split("#[cfg(test)]\nmod tests {").next().unwrap_or_default();
        let lines: Vec<_> = before_tests.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
        Self { path: path.into(), code: lines.join("\n") }
    }

    /// The names from the crate's root down to this file's module.
    fn module(&self) -> Vec<String> {
        let path = self.path.with_extension("");
        path.iter().map(|name| name.to_string_lossy().into_owned()).filter(|name| name != "mod").collect()
    }

    /// What follows each path that starts at the crate's root, or climbs to it.
    fn names_from_root(&self) -> Vec<&str> {
        let climb = "super::".repeat(self.module().len());
        let after = |start: &str| self.code.split(start).skip(1).map(first_word).collect::<Vec<_>>();
        [after("crate::"), after(&climb)].concat()
    }

    fn wrong_imports(&self) -> Vec<String> {
        let (path, own) = (self.path.display(), &self.module()[0]);
        let Some(own_rank) = rank(own) else { return vec![format!("{path} is in no layer")] };
        let mut faults = Vec::new();
        for name in self.names_from_root() {
            match rank(name) {
                Some(rank) if rank <= own_rank => {}
                Some(_) => faults.push(format!("{path} imports `{name}`, which is above `{own}`")),
                None => faults.push(format!("{path} imports `crate::{name}` without naming its layer")),
            }
        }
        faults
    }

    fn types_with_inherent_methods(&self) -> BTreeSet<&str> {
        let mut types = BTreeSet::new();
        for line in self.code.lines().filter(|line| !line.contains(" for ")) {
            let after_generics = line.strip_prefix("impl<").and_then(|rest| Some(rest.split_once("> ")?.1));
            types.extend(line.strip_prefix("impl ").or(after_generics).map(first_word));
        }
        types
    }
}

fn first_word(text: &str) -> &str {
    text.split(|letter: char| !letter.is_alphanumeric() && letter != '_').next().unwrap_or_default()
}

fn rank(layer: &str) -> Option<usize> {
    LAYERS.iter().position(|&it| it == layer)
}

/// All but `lib.rs`, which exports from every layer.
fn source_files() -> Vec<SourceFile> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut folders, mut files) = (vec![root.clone()], Vec::new());
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            if path.is_dir() {
                folders.push(path);
            } else if path != root.join("lib.rs") {
                files.push(SourceFile::new(path.strip_prefix(&root).unwrap(), &fs::read_to_string(&path).unwrap()));
            }
        }
    }
    files
}

#[test]
fn no_layer_imports_one_above_it() {
    let files = source_files();
    let found: BTreeSet<_> = files.iter().map(|file| file.module().remove(0)).collect();
    assert_eq!(found, LAYERS.map(str::to_owned).into());
    let faults: Vec<_> = files.iter().flat_map(SourceFile::wrong_imports).collect();
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn each_way_of_importing_upward_is_caught() {
    for (path, code) in [
        ("read/cache.rs", "use crate::seal::Sealer;"),
        ("read/cache.rs", "fn prune(it: &crate::prune::Pruner) {}"),
        ("read/cache.rs", "use super::super::seal::Sealer;"),
        ("read/mod.rs", "use super::seal::Sealer;"),
        ("read/cache.rs", "use crate::Sidecar;"),
        ("read/cache.rs", "use crate::{ports::Chain, seal::Sealer};"),
        ("unlisted.rs", ""),
    ] {
        assert_eq!(SourceFile::new(path, code).wrong_imports().len(), 1, "{path}: {code}");
    }
    let downward = SourceFile::new("read/cache.rs", "use crate::view::View;\nuse super::Reader;\n// crate::seal");
    assert_eq!(downward.wrong_imports(), Vec::<String>::new());
}

#[test]
fn no_type_spreads_its_methods_over_many_files() {
    let files = source_files();
    let mut homes: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for file in &files {
        for name in file.types_with_inherent_methods() {
            homes.entry(name).or_default().push(&file.path);
        }
    }
    assert!(homes.remove("Sidecar").is_some_and(|files| files.len() > 1));
    homes.retain(|_, files| files.len() > MOST_FILES_FOR_A_TYPE);
    assert!(homes.is_empty(), "{homes:#?}");
}

#[test]
fn only_the_guard_deletes_fragments() {
    let files = source_files();
    for call in DELETIONS {
        let callers = files.iter().filter(|file| !file.path.starts_with("store") && file.code.contains(call));
        let callers: Vec<_> = callers.map(|file| file.path.as_path()).collect();
        assert_eq!(callers, [Path::new("segments/deletion.rs")], "{call}");
    }
}
