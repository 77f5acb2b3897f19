//! Hostile maps and parcels.

use std::convert::Infallible;
use std::sync::LazyLock;

use arbitrary::{Result, Unstructured};

use super::{damage, magnitude};
use crate::delta::map::{self, Map};
use crate::delta::parcel::{self, Level, Parcel};
use crate::delta::ranges::Ranges;
use crate::sim::{hash_tree, text};
use crate::*;

const BLOCK: BlockNo = BlockNo(1);

/// Text with a run of zeros, its tree, and its map.
static STREAM: LazyLock<(Vec<u8>, HashTree, Vec<u8>)> = LazyLock::new(|| {
    let mut bytes = text(60_000, 1);
    bytes[26_000..46_000].fill(0);
    let geometry = Geometry::new(Profile::Fast, 60_000, 64, 24 << 10).unwrap();
    let tree = hash_tree(geometry, &bytes);
    let Ok(map) =
        map::build((&Manifest::new(Shape::File, &tree), &tree, 0), None, |block, data| {
            data.copy_from_slice(&bytes[geometry.range(block).start as usize..][..data.len()]);
            Ok::<_, Infallible>(())
        });
    (bytes, tree, map)
});

/// A map that parses has the stream's true proofs, and runs that lie in the stream and apart.
pub fn map(script: &mut Unstructured) -> Result<()> {
    let (_, tree, intact) = &*STREAM;
    let mut bytes = intact.clone();
    damage(script, &mut bytes)?;
    let Some(map) = Map::parse(&bytes, &Manifest::new(Shape::File, tree), &[]) else {
        assert!(bytes != *intact);
        return Ok(());
    };
    assert_eq!(map.tree.proof(BLOCK), tree.proof(BLOCK));
    let chunks = map.chunks.iter().map(|&(start, id)| start..start + id.len() as u64);
    let mut runs: Vec<_> = chunks.chain(map.zeros).collect();
    runs.sort_by_key(|run| run.start);
    assert!(runs.iter().all(|run| !run.is_empty() && run.end <= tree.geometry().size()));
    assert!(runs.windows(2).all(|pair| pair[0].end <= pair[1].start));
    Ok(())
}

/// A parcel that parses writes nothing outside its ranges, and an intact one gives those back.
pub fn parcel(script: &mut Unstructured) -> Result<()> {
    let (stream, tree, _) = &*STREAM;
    let geometry = tree.geometry();
    let data = &stream[geometry.range(BLOCK).start as usize..][..geometry.data_len(BLOCK)];
    let (mut ranges, mut end) = (Ranges::default(), 0);
    for _ in 0..script.int_in_range(0..=9)? {
        let start = data.len().min(end + (magnitude(script)? % 9000) as usize);
        end = data.len().min(start + (magnitude(script)? % 9000) as usize);
        ranges.push(start..end);
    }
    let level = script.arbitrary::<bool>()?.then_some(Level(1));
    let intact = parcel::pack(data, &tree.proof(BLOCK), &ranges, level);
    let mut bytes = intact.clone();
    damage(script, &mut bytes)?;
    let is_intact = bytes == intact;
    let Some(parcel) = Parcel::parse(bytes, &geometry, BLOCK) else {
        assert!(!is_intact);
        return Ok(());
    };
    let mut copy = vec![0xff; data.len()];
    parcel.write_to(&mut copy);
    assert_eq!(parcel.proof().len(), geometry.proof_len());
    let outside = Ranges::from(0..data.len()).without(&parcel.ranges());
    assert!(outside.iter().flatten().all(|at| copy[at] == 0xff));
    if is_intact {
        assert_eq!((parcel.ranges(), parcel.proof()), (ranges.clone(), &tree.proof(BLOCK)[..]));
        assert!(ranges.iter().flatten().all(|at| copy[at] == data[at]));
    }
    Ok(())
}
