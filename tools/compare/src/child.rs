//! A job in a process of its own, from both sides. The job goes in as an argument, and the outcome
//! or the error comes back as the last line of standard output.

use std::io::{self, Read, Seek, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, anyhow, bail};
use rustix::process::{Signal, set_parent_process_death_signal};

use crate::engines;
use crate::job::{Job, Outcome};

const POLL_PERIOD: Duration = Duration::from_millis(25);

/// How long a job may take at scale 1, beside its timed part, before it counts as hung.
const PATIENCE: Duration = Duration::from_secs(600);

/// Has a child do `job`, unless `stop` is set meanwhile.
pub fn perform(job: &Job, stop: &AtomicBool) -> Result<Outcome> {
    let mut output = tempfile::tempfile()?;
    // Not the path that this program had: a build may have replaced that file since.
    let mut child = Command::new("/proc/self/exe")
        .arg0(env::args_os().next().unwrap_or_default())
        .args(["--job", &serde_json::to_string(job)?])
        .stdin(Stdio::null())
        .stdout(output.try_clone()?)
        .spawn()
        .context("cannot start a process")?;
    let timed = job.trial.as_ref().map_or(Duration::ZERO, |trial| 5 * trial.length);
    let (start, limit) = (Instant::now(), PATIENCE.mul_f64(job.setup.data.scale.max(1.0)) + timed);
    let status = loop {
        if let Some(status) = child.try_wait()? {
            break status;
        } else if stop.load(Relaxed) || start.elapsed() > limit {
            child.kill()?;
            child.wait()?;
            bail!("it was stopped after {:.0?}", start.elapsed());
        }
        thread::sleep(POLL_PERIOD);
    };
    let mut text = String::new();
    output.rewind()?;
    output.read_to_string(&mut text)?;
    let answer = text.lines().last().and_then(|line| serde_json::from_str(line).ok());
    let answer: Result<Outcome, String> =
        answer.with_context(|| format!("its process ended with {status}"))?;
    answer.map_err(|error| anyhow!(error))
}

/// The child's side.
pub fn serve(job: &str) -> Result<ExitCode> {
    set_parent_process_death_signal(Some(Signal::KILL))?;
    let job: Job = serde_json::from_str(job).context("the job is malformed")?;
    let answer = engines::perform(&job).map_err(|error| format!("{error:#}"));
    writeln!(io::stdout(), "\n{}", serde_json::to_string(&answer)?)?;
    // An abandoned engine still has threads, which must not meet the C++ runtime's destructors.
    signal_hook::low_level::exit(0)
}
