//! Crashes at every event of a creation, also after a fault, and at every pair of events in two
//! openings that follow each other. Random lives meet each of these too seldom.

use tercet::{Builder, Database, PmemMode};
use tercet_device::sim::SimFileSystem;

fn open(options: &Builder, fs: &SimFileSystem) -> Database {
    options.clone().simulated(fs, false).open("/db").unwrap()
}

/// Cuts the power `repeats` times at each point, on copies of the empty file system `blank`.
pub fn survive(blank: &SimFileSystem, repeats: usize) {
    blank.set_dax(true);
    let plain = Database::builder().dram(2 << 20).log_size(1 << 20);
    let with_pmem = plain.clone().pmem("/pmem", 2 << 20).pmem_mode(PmemMode::Dax);
    for event in (0..36).cycle().take(36 * repeats) {
        let fs = blank.kill();
        fs.crash_at(event);
        let _db = open(&with_pmem, &fs);
        assert!(open(&with_pmem, &fs.take_crash().unwrap()).check().unwrap().is_ok());
    }

    let inside = with_pmem.clone().pmem_path("/db/pmem");
    let faults = (0..26).flat_map(|fault| (0..9).map(move |later| (fault, fault + later)));
    for (number, (fault, cut)) in faults.cycle().take(26 * 9 * repeats).enumerate() {
        let (fs, options) = (blank.kill(), [&with_pmem, &inside][number / (26 * 9) % 2]);
        fs.fail_at(fault);
        fs.crash_at(cut);
        let _failed = options.clone().simulated(&fs, false).open("/db");
        assert!(
            open(options, &fs.take_crash().unwrap_or_else(|| fs.crash())).check().unwrap().is_ok()
        );
    }

    let closed = blank.kill();
    drop(open(&plain, &closed));
    for (kill, cut) in
        (0..6).flat_map(|kill| (0..4).map(move |cut| (kill, cut))).cycle().take(24 * 4 * repeats)
    {
        let fs = closed.kill();
        fs.kill_at(kill);
        let _first = open(&plain, &fs);
        let fs = fs.take_crash().unwrap();
        fs.crash_at(cut);
        let _second = open(&plain, &fs);
        assert!(open(&plain, &fs.take_crash().unwrap()).check().unwrap().is_ok());
    }
}
