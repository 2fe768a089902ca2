//! TPC-C on the real engine: through the command, and through the library beside it.

#[path = "../../src/tpcc/store.rs"]
mod store;

use std::hash::{BuildHasher, RandomState};
use std::io::{BufRead, BufReader};
use std::process::Child;
use std::{fs, thread};

use tercet::{Database, Durability, Index};
use tercet_tpcc::{Control, Scale, Table, Until, Workers, check, load, run};

use self::store::Tables;
use crate::rig::Place;
use crate::ycsb::{press_ctrl_c, report_with_failures};

fn seed() -> u64 {
    let seed = RandomState::new().hash_one(());
    println!("seed {seed}");
    seed
}

fn workers(threads: u32) -> Workers {
    Workers::new(threads).unwrap().seeded(seed())
}

/// The database `db`, with warehouses of a twentieth of the size.
fn small(place: &Place, dram: u64, warehouses: u32, index: Index) -> (Database, Tables) {
    let builder = Database::builder().dram(dram).durability(Durability::Buffered);
    let db = builder.open(place.0.path().join("db")).unwrap();
    let tables = Tables::create(&db, index).unwrap();
    let scale = Scale::new(warehouses).unwrap().reduced(20).unwrap();
    load(&tables, scale, workers(2), &Control::default()).unwrap();
    (db, tables)
}

/// Waits until the child's client threads have used this many clock ticks of CPU.
fn await_work(child: &mut Child, ticks: u64) {
    let tasks = format!("/proc/{}/task", child.id());
    let ticks_of = |task: fs::DirEntry| {
        let status = fs::read_to_string(task.path().join("stat")).ok()?;
        status.split_once("(tpcc-")?.1.split(' ').nth(12)?.parse::<u64>().ok()
    };
    while fs::read_dir(&tasks).unwrap().flatten().filter_map(ticks_of).sum::<u64>() < ticks {
        assert_eq!(child.try_wait().unwrap(), None);
        thread::yield_now();
    }
}

#[test]
fn eight_threads_on_one_warehouse_keep_it_consistent_on_each_index() {
    for &index in Index::ALL {
        let (place, control) = (Place::new(), Control::default());
        let (db, tables) = small(&place, 64 << 20, 1, index);
        assert_eq!(tables.index(), index);
        assert!(db.open_table(Table::OrderLine.name()).unwrap().index().is_ordered());
        let report = run(&tables, Until::Transactions(8000), workers(8), &control).unwrap();
        assert_eq!((report.completed(), report.first_failure()), (8000, None));
        let findings = check(&Tables::open(&db).unwrap(), &control).unwrap();
        assert!(findings.passed(), "{index}: {findings}");
    }
}

#[test]
fn snapshots_beside_the_workload_are_consistent_and_within_their_limit() {
    for index in [Index::BTree, Index::Plush] {
        let (place, running) = (Place::new(), Control::default());
        let (db, tables) = small(&place, 64 << 20, 2, index);
        let (mut most_held, mut checks) = (0, Vec::new());
        let report = thread::scope(|scope| {
            let workload =
                scope.spawn(|| run(&tables, Until::Transactions(8000), workers(3), &running));
            let checker = scope.spawn(|| {
                while running.done() < 8000 && !running.is_stopped() {
                    let (before, findings) = (running.done(), check(&tables, &Control::default()));
                    checks.push((findings, running.done() - before));
                }
            });
            while !checker.is_finished() {
                let history = db.stats().unwrap().history;
                assert!(history.used <= history.capacity, "{history:?}");
                most_held = most_held.max(history.used);
                if workload.is_finished() {
                    running.stop();
                }
                thread::yield_now();
            }
            workload.join().unwrap().unwrap()
        });
        assert_eq!(report.first_failure(), None);
        assert!(most_held > 0 && checks.iter().any(|&(_, done_meanwhile)| done_meanwhile > 0));
        for findings in checks.into_iter().map(|(findings, _)| findings.unwrap()) {
            assert!(findings.passed(), "{index}: {findings}");
        }
    }
}

#[test]
fn kills_in_mid_run_leave_consistent_data_that_runs_again() {
    for index in [Index::BTree, Index::Plush] {
        let place = Place::new();
        drop(small(&place, 64 << 20, 2, index));
        let rows = || place.reports("tpcc check --db db")[0]["operations"].as_u64().unwrap();
        let mut before = rows();
        for options in ["--durability buffered", "--pmem 8M --pmem-mode emulated"] {
            let arguments =
                format!("tpcc run --db db --dram 8M --threads 4 --seconds 100 {options}");
            let mut child = place.command(&arguments).spawn().unwrap();
            await_work(&mut child, 10 + seed() % 20);
            child.kill().and_then(|()| child.wait()).unwrap();
            let after = rows();
            assert!(after > before, "{index} {options}: nothing was committed");
            before = after;
        }
        assert_eq!(place.reports("tpcc run --db db --seconds 0.1")[0]["failed"], 0);
        assert!(rows() > before);
    }
}

#[test]
fn data_ten_times_dram_and_pmem_stays_consistent() {
    let place = Place::new();
    drop(small(&place, 64 << 20, 10, Index::BTree));
    let tiers = "--dram 2M --pmem 2M --pmem-mode emulated";
    let report = &place.reports(&format!("tpcc run --db db {tiers} --threads 4 --seconds 1"))[0];
    assert!(report["engine"]["page_bytes"].as_u64().unwrap() >= 40 << 20);
    for tier in ["dram", "pmem", "ssd"] {
        assert!(report["tiers"][tier]["pages_served"].as_u64().unwrap() > 0, "{report}");
    }
    place.succeed(&format!("tpcc check --db db {tiers}"), b"");
}

#[test]
fn without_a_phase_it_loads_a_full_warehouse_and_runs_until_ctrl_c() {
    let place = Place::new();
    let mut child = place.command("tpcc --seconds 100 --dram 256M --json").spawn().unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut reports = lines.map(|line| line.unwrap().parse::<serde_json::Value>().unwrap());
    let loaded = reports.next().unwrap();
    assert!(loaded["phase"] == "load" && loaded["operations"].as_u64().unwrap() > 700_000);
    assert!(loaded["interrupted"] == false && loaded["threads"].as_u64().unwrap() > 0, "{loaded}");

    await_work(&mut child, 10);
    press_ctrl_c(&child);
    let ran = reports.next().unwrap();
    assert!(ran["phase"] == "run" && ran["failed"] == 0 && ran["warehouses"] == 1);
    assert!(ran["interrupted"] == true && ran["threads"] == 1, "{ran}");
    assert_eq!(ran["engine"]["pmem_mode"], "emulated");
    for figure in [
        &ran["throughput"],
        &ran["new_orders_per_minute"],
        &ran["measurements"]["PAYMENT"]["latency_us"]["p99"],
        &ran["counters"]["log_bytes"],
    ] {
        assert!(figure.as_f64().unwrap() > 0.0, "{ran}");
    }
    assert_eq!(child.wait().unwrap().code(), Some(130));
    assert!(place.is_empty());
}

#[test]
fn broken_data_is_named_and_gives_status_one() {
    let place = Place::new();
    let (db, _) = small(&place, 64 << 20, 1, Index::BTree);
    db.open_table(Table::DistrictYtd.name()).unwrap().delete([0, 1, 7]).unwrap();
    db.close().unwrap();

    let checked = place.run("tpcc check --db db", b"");
    let text = String::from_utf8(checked.stdout).unwrap();
    assert_eq!((checked.status.code(), text.matches("BROKEN").count()), (Some(1), 2), "{text}");
    assert!(text.contains("warehouse 1, district 7: it has no row in tpcc_district_ytd"));

    let child = place.command("tpcc run --db db --durability buffered --seconds 1").spawn();
    let ran = child.unwrap().wait_with_output().unwrap();
    assert_eq!(ran.status.code(), Some(1));
    assert!(String::from_utf8(ran.stdout).unwrap().contains("[NEW-ORDER], Failed, 0\n"));
    assert!(String::from_utf8(ran.stderr).unwrap().contains("the first: PAYMENT"));

    let ran = report_with_failures(&place, "tpcc run --db db --durability buffered --seconds 1");
    let sum = |figure: &str| {
        let kinds = ran["measurements"].as_object().unwrap().values();
        kinds.map(|kind| kind[figure].as_u64().unwrap()).sum::<u64>()
    };
    assert!(ran["operations"] == sum("operations") && ran["failed"] == sum("failed"), "{ran}");
    assert_eq!(report_with_failures(&place, "tpcc check --db db")["threads"], 1);
}

#[test]
fn phases_out_of_order_and_wrong_options_are_refused() {
    let place = Place::new();
    drop(small(&place, 64 << 20, 1, Index::Plush));
    drop(Database::open(place.0.path().join("empty")).unwrap());
    let mut child = place.command("tpcc load --db cut --warehouses 100").spawn().unwrap();
    await_work(&mut child, 1);
    child.kill().and_then(|()| child.wait()).unwrap();

    for (arguments, cause) in [
        ("run", "--db"),
        ("run --db empty", "load it first"),
        ("check --db empty", "load it first"),
        ("run --db cut", "did not finish"),
        ("check --db cut", "did not finish"),
        ("load --db cut", "did not finish"),
        ("load --db db", "already holds data"),
        ("--db db", "already holds data"),
        ("run --db db --warehouses 2", "loaded with --warehouses 1"),
        ("run --db db --index btree", "loaded with --index plush"),
        ("--warehouses 0", "--warehouses"),
        ("--warehouses 30001", "30000"),
        ("--threads -1", "--threads"),
        ("--seconds 0", "positive"),
        ("--seconds inf", "positive"),
    ] {
        let message = place.refusal(&format!("tpcc {arguments}"));
        assert!(message.contains(cause), "{arguments}: {message}");
    }
}
