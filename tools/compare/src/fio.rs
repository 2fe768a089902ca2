//! The disk's own rate of random reads, by fio: direct, of one Tercet page each, 64 in flight.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::job::{Job, Outcome};
use crate::processors::Shares;

pub fn perform(job: &Job) -> Result<Outcome> {
    let mut fio = Command::new("fio");
    fio.current_dir(&job.setup.dir)
        .args(["--name=disk", "--rw=randread", "--bs=16k", "--iodepth=64", "--direct=1"])
        .args(["--ioengine=io_uring", "--norandommap", "--output-format=json"])
        .arg(format!("--size={}", job.setup.data.bytes().next_multiple_of(1 << 20)));
    // Buffers on huge pages, like Tercet's frames. On small ones, fio can fall to half the rate.
    fio.env("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1").arg("--iomem_align=2m");
    match &job.trial {
        None => fio.arg("--create_only=1"),
        Some(trial) => fio
            .args(["--time_based", "--group_reporting"])
            .arg(format!("--numjobs={}", trial.threads))
            .arg(format!("--runtime={}ms", trial.length.as_millis()))
            .arg(format!("--ramp_time={}ms", trial.warm_up.as_millis())),
    };
    let (output, processors) = Shares::during(|| fio.output().context("cannot run fio"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "fio failed: {}", complaint.trim());
    if job.trial.is_none() {
        return Ok(Outcome::default());
    }
    let report: Value =
        serde_json::from_slice(&output.stdout).context("fio's report is no JSON")?;
    let figure = |name: &str| {
        let figure = report["jobs"][0]["read"][name].as_u64().filter(|figure| *figure > 0);
        figure.with_context(|| format!("fio's report has no {name}"))
    };
    let (operations, seconds) = (figure("total_ios")?, figure("runtime")? as f64 / 1e3);
    Ok(Outcome { operations, seconds, processors, ..Outcome::default() })
}
