//! Receiving onto other file systems.

use crate::harness::{MIB, Stage};
use crate::mount::Mount;

#[test]
fn a_file_and_a_tree_arrive_on_every_file_system() {
    let mounts: [fn(&Stage) -> Mount; 5] = [
        |stage| Mount::tmpfs(stage.path("out"), 8 * MIB),
        |stage| Mount::sshfs(stage.path("server"), stage.path("out"), ""),
        |stage| Mount::bindfs(stage.path("server"), stage.path("out"), ""),
        |stage| Mount::overlay(stage.path("lower"), stage.path("out")),
        |stage| Mount::exfat(stage.path("out"), 8 * MIB),
    ];
    for mount in mounts {
        let stage = Stage::new();
        let _mount = mount(&stage);
        for (source, file) in [("a", "a"), ("tree", "tree/sub/b")] {
            let content = stage.file(file, 300_000);
            stage.transfer(source, "");
            assert!(stage.holds(&format!("out/{file}"), content));
        }
    }
}
