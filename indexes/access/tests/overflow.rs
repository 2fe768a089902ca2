//! Large values on their own, without an index.

use std::collections::HashSet;
use std::sync::Arc;

use tercet_access::conformance::{Machine, Setup, random_bytes, seeded};
use tercet_access::{MAX_VALUE_LEN, Overflow, OverflowHandle, Part, Patched};
use tercet_bufmgr::{Counter, Error, PAGE_SIZE, PageId, Result};
use zerocopy::{FromBytes, IntoBytes};

const KEY: &[u8] = b"key";
const OWNER: u32 = 1 << 20;

fn overflow_on(machine: &Machine) -> Overflow {
    let owner = PageId::new(OWNER).unwrap_or_else(|| unreachable!());
    Overflow::new(Arc::clone(&machine.manager), owner)
}

fn read(overflow: &Overflow, handle: &OverflowHandle, part: Part) -> Result<Vec<u8>> {
    let mut out = Vec::new();
    overflow.pin(KEY).read(handle, part, &mut out).map(|()| out)
}

#[test]
fn values_on_both_sides_of_each_layout_read_patch_and_free() {
    let rng = &mut seeded();
    let machine = Machine::new(Setup::EMULATED, rng.u64(..));
    let overflow = overflow_on(&machine);
    let one_list = 4096 * PAGE_SIZE;
    for (len, pages) in [
        (0, 0),
        (1, 1),
        (PAGE_SIZE + 1, 2),
        (4 * PAGE_SIZE, 4),
        (4 * PAGE_SIZE + 1, 5 + 1),
        (one_list + 1, 4097 + 2),
    ] {
        let mut value = random_bytes(rng, len);
        let handle = machine.write(|step| overflow.write(step, &value));
        let mut listed = HashSet::new();
        overflow.pages(&handle, &mut |id| assert!(listed.insert(id))).unwrap();
        assert_eq!((listed.len(), machine.manager.pages_in_use()), (pages, pages as u64));

        for offset in [0, rng.usize(..=len), len.saturating_sub(40_000), len] {
            let bytes = random_bytes(rng, (len - offset).min(40_000));
            let patch =
                |offset| machine.write(|step| overflow.patch(step, KEY, &handle, offset, &bytes));
            assert_eq!(patch(len + 1 - bytes.len()), Patched::TooShort { value_len: len });
            assert_eq!(patch(offset), Patched::Done);
            value[offset..][..bytes.len()].copy_from_slice(&bytes);
            let part = Part { offset: offset.saturating_sub(5), len: 50_000 };
            assert!(read(&overflow, &handle, part).unwrap() == value[part.within(len)]);
        }
        assert!(read(&overflow, &handle, Part::ALL).unwrap() == value);
        machine.write(|step| overflow.free(step, KEY, &handle));
        assert_eq!(machine.manager.pages_in_use(), 0);
    }
}

#[test]
fn a_partial_read_and_a_free_load_only_the_pages_they_need() {
    let rng = &mut seeded();
    let machine = Machine::new(Setup::NO_PMEM, rng.u64(..));
    let value = random_bytes(rng, 500 * PAGE_SIZE);
    let handle = machine.write(|step| overflow_on(&machine).write(step, &value));
    machine.checkpoint();

    let machine = machine.crash();
    let overflow = overflow_on(&machine);
    let part = Part { offset: 300 * PAGE_SIZE + 7, len: 100 };
    assert_eq!(read(&overflow, &handle, part).unwrap(), value[part.within(value.len())]);
    assert_eq!(machine.count(Counter::SsdPagesRead), 2, "the list and one data page");
    machine.write(|step| overflow.free(step, KEY, &handle));
    assert_eq!((machine.count(Counter::SsdPagesRead), machine.manager.pages_in_use()), (2, 0));
}

#[test]
fn a_value_past_the_limit_is_refused() {
    let machine = Machine::new(Setup::NO_PMEM, 0);
    let step = machine.manager.step().unwrap();
    let error = overflow_on(&machine).write(&step, &vec![0; MAX_VALUE_LEN + 1]).unwrap_err();
    assert!(error.to_string().contains("256 MiB"), "{error}");
    assert_eq!(machine.manager.pages_in_use(), 0);
}

#[test]
fn a_damaged_handle_is_an_error_and_reserves_no_memory() {
    let machine = Machine::new(Setup::NO_PMEM, 0);
    let overflow = overflow_on(&machine);
    let handle = machine.write(|step| overflow.write(step, &[0; 100]));
    for (field, damage) in
        [(0, 2 * PAGE_SIZE as u32), (0, 200 << 20), (0, u32::MAX), (1, 0), (1, 999)]
    {
        let mut fields = <[[u8; 4]; 5]>::read_from_bytes(handle.as_bytes()).unwrap();
        fields[field] = damage.to_le_bytes();
        let damaged = OverflowHandle::read_from_bytes(fields.as_bytes()).unwrap();
        let mut out = Vec::new();
        let outcome = overflow.pin(KEY).read(&damaged, Part::ALL, &mut out);
        assert!(matches!(outcome, Err(Error::Damaged { .. })), "{outcome:?}");
        assert!(out.capacity() <= PAGE_SIZE);
    }
}
