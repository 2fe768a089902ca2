//! Each phase's results as a JSON object.

use std::time::Duration;

use serde_json::{Map, Value, json};
use tercet_tpcc::{Condition, Findings, Kind, Loaded, Report};

pub fn load(loaded: &Loaded) -> Value {
    json!({
        "phase": "load",
        "operations": loaded.rows,
        "failed": 0,
        "throughput": loaded.throughput(),
        "seconds": loaded.elapsed.as_secs_f64(),
        "warehouses": loaded.scale.warehouses(),
        "row_bytes": loaded.bytes,
    })
}

pub fn run(report: &Report) -> Value {
    let measurement = |kind: Kind| {
        let (of, micros) = (report.of(kind), |time: Duration| time.as_nanos() as f64 / 1e3);
        let mut times = json!({"mean": micros(of.mean()), "max": micros(of.max())});
        for percent in Report::PERCENTILES {
            times[format!("p{percent}")] = micros(of.percentile(percent)).into();
        }
        let figures = json!({
            "operations": of.completed(),
            "failed": of.failed(),
            "retries": of.retries(),
            "latency_us": times,
        });
        (kind.name().to_owned(), figures)
    };
    let rates = report.rates();
    json!({
        "phase": "run",
        "operations": report.completed(),
        "failed": report.failed(),
        "throughput": report.throughput(),
        "seconds": report.elapsed().as_secs_f64(),
        "warehouses": report.scale().warehouses(),
        "threads": report.threads(),
        "new_orders_per_minute": report.new_orders_per_minute(),
        "retries": report.retries(),
        "measurements": Map::from_iter(Kind::ALL.map(measurement)),
        "rates": {
            "rollbacks_percent": rates.rollbacks,
            "lines_per_order": rates.lines_per_order,
            "remote_lines_percent": rates.remote_lines,
            "remote_payments_percent": rates.remote_payments,
            "payments_by_name_percent": rates.payments_by_name,
            "order_status_by_name_percent": rates.statuses_by_name,
            "skipped_districts": rates.skipped_districts,
        },
    })
}

pub fn check(findings: &Findings, elapsed: Duration) -> Value {
    let condition = |Condition { number, rule, breaches, examples, .. }: &Condition| json!({"number": number, "rule": rule, "breaches": breaches, "examples": examples});
    json!({
        "phase": "check",
        "operations": findings.rows(),
        "failed": findings.breaches(),
        "throughput": findings.rows() as f64 / elapsed.as_secs_f64(),
        "seconds": elapsed.as_secs_f64(),
        "warehouses": findings.scale().warehouses(),
        "conditions": findings.conditions().iter().map(condition).collect::<Value>(),
    })
}
