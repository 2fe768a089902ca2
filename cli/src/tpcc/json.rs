//! Each phase's results as a JSON object.

use std::time::Duration;

use serde_json::{Map, Value, json};
use tercet_tpcc::{Condition, Findings, Kind, Loaded, Report};

use crate::report::{Totals, latencies_json};

pub fn load(loaded: &Loaded) -> Value {
    let totals = Totals {
        phase: "load",
        operations: loaded.rows,
        failed: 0,
        elapsed: loaded.elapsed,
        threads: loaded.threads,
        interrupted: false,
    };
    let mut object = totals.to_json();
    object["warehouses"] = loaded.scale.warehouses().into();
    object["data_bytes"] = loaded.bytes.into();
    object
}

pub fn run(report: &Report) -> Value {
    let measurement = |kind: Kind| {
        let of = report.of(kind);
        let named = [("mean", of.mean()), ("max", of.max())];
        let times = latencies_json(&named, Report::PERCENTILES, |percent| of.percentile(percent));
        let figures = json!({
            "operations": of.transactions(),
            "failed": of.failed(),
            "retries": of.retries(),
            "latency_us": times,
        });
        (kind.name().to_owned(), figures)
    };
    let totals = Totals {
        phase: "run",
        operations: report.transactions(),
        failed: report.failed(),
        elapsed: report.elapsed(),
        threads: report.threads(),
        interrupted: report.interrupted(),
    };
    let (mut object, rates) = (totals.to_json(), report.rates());
    object["warehouses"] = report.scale().warehouses().into();
    object["new_orders_per_minute"] = report.new_orders_per_minute().into();
    object["retries"] = report.retries().into();
    object["measurements"] = Map::from_iter(Kind::ALL.map(measurement)).into();
    object["rates"] = json!({
        "rollbacks_percent": rates.rollbacks,
        "lines_per_order": rates.lines_per_order,
        "remote_lines_percent": rates.remote_lines,
        "remote_payments_percent": rates.remote_payments,
        "payments_by_name_percent": rates.payments_by_name,
        "order_status_by_name_percent": rates.statuses_by_name,
        "skipped_districts": rates.skipped_districts,
    });
    object
}

pub fn check(findings: &Findings, elapsed: Duration) -> Value {
    let condition = |condition: &Condition| {
        let Condition { number, rule, breaches, examples, .. } = condition;
        json!({"number": number, "rule": rule, "breaches": breaches, "examples": examples})
    };
    let totals = Totals {
        phase: "check",
        operations: findings.rows(),
        failed: findings.breaches(),
        elapsed,
        threads: 1,
        interrupted: false,
    };
    let mut object = totals.to_json();
    object["warehouses"] = findings.scale().warehouses().into();
    object["conditions"] = findings.conditions().iter().map(condition).collect();
    object
}
