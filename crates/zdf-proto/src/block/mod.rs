//! One block in the code of its profile. Only this module encodes and decodes.

pub(crate) mod chunk;
pub(crate) mod decoder;
pub(crate) mod encoder;
pub(crate) mod holdings;
pub(crate) mod packet;
pub(crate) mod repairer;
pub(crate) mod source_set;

use std::sync::LazyLock;

use zdf_codec::{Code, Edge, paper};

use crate::{BlockNo, Geometry, Profile};

/// It is the same for every block, and takes a Gaussian elimination to build.
static PAPER: LazyLock<paper::Code> = LazyLock::new(paper::Code::standard);

/// The code of a block in the fast profile.
pub(crate) fn fast_code(geometry: &Geometry, block: BlockNo) -> Code {
    Code::new(geometry.source_packets(block) as usize, geometry.packet_len())
        .expect("a geometry holds only lengths that the code accepts")
}

enum BlockCode {
    Fast(Code),
    Paper(&'static paper::Code),
}

impl BlockCode {
    fn of(geometry: &Geometry, block: BlockNo) -> Self {
        match geometry.profile() {
            Profile::Fast => Self::Fast(fast_code(geometry, block)),
            Profile::Paper => Self::Paper(&PAPER),
        }
    }

    fn payload_len(&self, edges: &[Edge]) -> usize {
        match self {
            Self::Fast(code) => code.payload_len(edges),
            Self::Paper(code) => code.payload_len(edges),
        }
    }

    fn accepts(&self, edges: &[Edge]) -> bool {
        match self {
            Self::Fast(code) => code.check(edges).is_ok(),
            Self::Paper(code) => code.check(edges).is_ok(),
        }
    }
}
