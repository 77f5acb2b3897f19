//! This release together with the earlier ones.
//!
//! `.ci/promises` builds each release into a folder of `target/releases`, with its commands and its
//! `config`. `ZDF_RELEASES` names another folder of such folders.

#[path = "../cli/harness/mod.rs"]
#[allow(dead_code, unused_imports, reason = "these tests need only a part of the harness")]
mod harness;

mod files;
mod operations;
mod wire;

use std::path::{Path, PathBuf};
use std::{env, fs};

use harness::Stage;

/// The folder of each earlier release. There is at least one.
fn releases() -> Vec<PathBuf> {
    let built = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../target/releases");
    let parent = env::var_os("ZDF_RELEASES").map_or(built, PathBuf::from);
    let entries = fs::read_dir(&parent).into_iter().flatten();
    let mut releases: Vec<_> =
        entries.map(|it| it.unwrap().path().canonicalize().unwrap()).collect();
    releases.sort();
    assert!(!releases.is_empty(), "{} holds no release; run .ci/promises", parent.display());
    releases
}

/// Runs `test` for each earlier release, with that release's commands and today's on one stage.
fn with_each_release(test: impl Fn(&Stage, &Stage)) {
    for release in releases() {
        println!("with the release in {}", release.display());
        let today = Stage::new();
        test(&today.with_binaries(&release), &today);
    }
}

/// Writes a tree with every kind of entry that the first release carries.
fn write_tree(stage: &Stage, root: &str) {
    use std::os::unix::fs::{PermissionsExt, symlink};

    for n in 0..30 {
        stage.file(&format!("{root}/{}/{n}", n % 4), 37 * n * n);
    }
    stage.write(format!("{root}/a name with spaces, and ü"), "#!/bin/sh\n");
    let root = stage.path(root);
    fs::set_permissions(root.join("1/1"), fs::Permissions::from_mode(0o755)).unwrap();
    fs::create_dir(root.join("empty")).unwrap();
    symlink("1/1", root.join("link")).unwrap();
}

#[track_caller]
fn assert_true_copy(stage: &Stage, name: &str, output: &str) {
    let [original, copy] = [name, &format!("{output}/{name}")].map(|it| stage.path(it));
    assert_eq!(harness::snapshot(&copy), harness::snapshot(&original), "{output}/{name}");
}
