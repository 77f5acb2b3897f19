//! File systems that report a failed write only at `fsync` or `close`.

use std::fs;

use crate::harness::{Process, Stage, eventually};
use crate::mount::Mount;

const KIB: usize = 1 << 10;

/// `out` on a server with this much room, which its client finds out only by writing.
fn cramped(stage: &Stage, bytes: usize) -> [Mount; 2] {
    let disk = Mount::tmpfs(stage.path("server"), bytes);
    [Mount::sshfs_of_unknown_size(stage.path("server"), stage.path("out")), disk]
}

fn succeeds(mut receiver: Process) -> bool {
    eventually("the receiver to end", || receiver.has_ended());
    let complete = !receiver.events("complete").is_empty();
    receiver.exits(if complete { 0 } else { 1 });
    complete
}

#[test]
fn small_files_that_overfill_the_server_are_not_delivered() {
    let stage = Stage::new();
    (0..200).for_each(|n| _ = stage.file(&format!("tree/{n}"), 500));
    let _mounts = cramped(&stage, 400 * KIB);
    let _sender = stage.send("tree --rate 5M");
    stage.recv("out", "").exits(1).says("cannot write");
    assert!(stage.delivered("server").is_empty());
}

/// With each page more, the disk fills up at a later write: the lease, the label, the data, its
/// proof, a file of the tree, a record.
#[test]
fn whichever_write_fails_exit_0_means_whole_files_and_whole_records() {
    for (sources, files) in [("a", &["a"][..]), ("a b tree", &["a", "b", "tree/c"])] {
        let stage = Stage::new();
        let contents: Vec<_> = files.iter().map(|file| (file, stage.file(file, 1000))).collect();
        let _sender = stage.send(&format!("{sources} --rate 2M"));
        let is_enough = |pages: &usize| {
            let _mounts = cramped(&stage, pages * 4 * KIB);
            let succeeded = succeeds(stage.recv("out", ""));
            for (file, content) in &contents {
                let copy = format!("server/{file}");
                assert!(stage.holds(&copy, content) || !succeeded && !stage.path(copy).exists());
            }
            for record in fs::read_dir(stage.path("server/.zdf/records")).unwrap().flatten() {
                let is_hidden = record.file_name().as_encoded_bytes().starts_with(b".");
                assert!(is_hidden || record.metadata().unwrap().len() > 0, "{pages} pages");
            }
            succeeded
        };
        assert!((1..20).find(is_enough).is_some_and(|pages| pages > 1));
    }
}

#[test]
fn standard_output_on_a_full_server_is_an_error() {
    let stage = Stage::new();
    stage.write("a", [b'x'; 1000]);
    let _mounts = cramped(&stage, 4 * KIB);
    stage.file("server/ballast", 4 * KIB);
    let _sender = stage.send("a --rate 1M");
    let mut receiver = stage.run_after("export TMPDIR=. && exec > out/copy", "zdf-recv --output -");
    receiver.exits(1).says("standard output");
}
