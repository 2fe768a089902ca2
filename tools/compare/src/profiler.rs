//! A command that watches this process for the timed part of a measurement.

use std::process::{self, Child, Command, Stdio};
use std::time::Duration;
use std::{io, thread};

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process};

/// The time that a profiler gets to attach itself.
const HEAD_START: Duration = Duration::from_millis(500);

/// Interrupts the command when dropped, and waits for it.
pub struct Profiler(Child);

impl Profiler {
    pub fn attach(command: &str) -> Result<Self> {
        let mut child = Command::new("sh")
            .args(["-c", &format!("exec {command} {}", process::id())])
            .stdin(Stdio::null())
            .stdout(io::stderr())
            .spawn()
            .context("cannot start the profiler")?;
        thread::sleep(HEAD_START);
        if let Some(status) = child.try_wait()? {
            bail!("the profiler ended before the measurement began, with {status}");
        }
        Ok(Self(child))
    }
}

impl Drop for Profiler {
    fn drop(&mut self) {
        if kill_process(Pid::from_child(&self.0), Signal::INT).is_ok() {
            let _ = self.0.wait();
        }
    }
}
