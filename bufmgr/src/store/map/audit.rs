//! Checking the page map on SSD against itself.

use roaring::RoaringBitmap;
use zerocopy::IntoBytes;

use super::MapRoot;
use super::layout::{self, Bitmap, Contents};
use super::shadow::ShadowArray;
use crate::Error;

/// Reads the whole map, and checks that no two pages share a slot and that the bitmaps agree
/// with the entries. Gives the pages that it names.
pub(super) fn audit(
    array: &ShadowArray,
    root: MapRoot,
    report: &mut dyn FnMut(Error),
) -> RoaringBitmap {
    let damage = |problem| Error::damaged(array.file().path(), problem);
    let (mut named, mut marked) = <([RoaringBitmap; 3], [RoaringBitmap; 3])>::default();
    let mut is_whole = true;
    array.walk(root.top, &mut |block| match block
        .map(|(index, block)| (layout::contents_of(index), block))
    {
        Ok((Some(Contents::Bitmap(bitmap, first)), block)) => {
            marked[bitmap as usize] |= RoaringBitmap::from_lsb0_bytes(first, block.as_bytes())
        }
        Ok((Some(Contents::Entries(ids)), block)) => {
            for (id, home) in layout::homes(block, ids) {
                named[Bitmap::PageIds as usize].insert(id);
                let (bitmap, slot) = home.slot.bit();
                if !named[bitmap as usize].insert(slot) {
                    report(damage(format!("page {id} shares its slot with another")));
                }
            }
        }
        Ok((None, _)) => report(damage("it has a block past its end".into())),
        Err(error) => {
            is_whole = false;
            report(error);
        }
    });

    for bitmap in Bitmap::ALL.into_iter().filter(|_| is_whole) {
        let wrong = &named[bitmap as usize] ^ &marked[bitmap as usize];
        if let Some(first) = wrong.min() {
            report(damage(format!(
                "the bitmap of {bitmap:?} is wrong in {} places, from {first} on",
                wrong.len()
            )));
        }
    }
    let [ids, ssd_slots, _] = named;
    if is_whole && (ids.len(), ssd_slots.len()) != (root.pages, root.ssd_pages) {
        report(damage(format!("the root record miscounts its {} pages", ids.len())));
    }
    ids
}
