//! What a host with a slow disk costs the network.

use crate::harness::{MIB, Stage};
use crate::mount::Mount;

#[test]
fn a_host_with_a_slow_disk_is_sent_little_more_than_the_transfer() {
    for (source, files, len) in [("file", 1, 32 * MIB), ("tree", 64, MIB / 8)] {
        let stage = Stage::new();
        let _mount = Mount::bindfs(stage.path("disk"), stage.path("out"), "--write-rate=8M");
        let path = |n| if files == 1 { source.into() } else { format!("{source}/{n}") };
        let contents: Vec<_> = (0..files).map(|n| stage.file(&path(n), len)).collect();
        let mut receiver = stage.recv("out", "");
        let summary =
            stage.send(&format!("{source} --receivers 1 --rate auto")).exits(0).event("summary");
        receiver.exits(0);
        assert!((0..files).all(|n| stage.holds(&format!("out/{}", path(n)), &contents[n])));

        let cost = summary["wire_bytes"].as_f64().unwrap() / (files * len) as f64;
        println!("wire ÷ {source}: {cost:.3}");
        assert!(cost <= 1.5, "{summary}");
    }
}
