//! What a transfer costs on the wire.

use libtest_mimic::Trial;

pub fn trials() -> Vec<Trial> {
    crate::trials![]
}
