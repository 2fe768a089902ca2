//! Every measurement, as CSV and as JSON.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::Sample;
use crate::options::Options;
use crate::processors::Shares;

/// They are created before the run, so that a bad path does not cost its results.
pub struct RawFiles {
    csv: Option<File>,
    json: Option<File>,
}

impl RawFiles {
    pub fn create(options: &Options) -> Result<Self> {
        let create = |path: &Option<PathBuf>| {
            let create =
                |path| File::create(path).with_context(|| format!("cannot create {path:?}"));
            path.as_ref().map(create).transpose()
        };
        Ok(Self { csv: create(&options.csv)?, json: create(&options.json)? })
    }

    pub fn write(self, samples: &[Sample]) -> Result<()> {
        if let Some(mut file) = self.csv {
            file.write_all(csv(samples).as_bytes()).context("cannot write the CSV file")?;
        }
        if let Some(mut file) = self.json {
            let all: Value = samples.iter().map(json).collect();
            file.write_all(format!("{all:#}\n").as_bytes())
                .context("cannot write the JSON file")?;
        }
        Ok(())
    }
}

fn csv(samples: &[Sample]) -> String {
    let mut text = "row,engine,round,operations,seconds,throughput,p50_us,p99_us,p999_us,max_us,\
         cpu_percent,steal_percent,error\n"
        .to_owned();
    for Sample { row, engine, round, outcome } in samples {
        let rest = match outcome {
            Ok(outcome) => {
                let Shares { own, stolen } = outcome.processors;
                let latency = outcome.latency.map_or(",,,".to_owned(), |latency| {
                    format!("{},{},{},{}", latency.p50, latency.p99, latency.p999, latency.max)
                });
                format!(
                    "{},{},{:.1},{latency},{own},{stolen},",
                    outcome.operations,
                    outcome.seconds,
                    outcome.throughput()
                )
            }
            Err(error) => format!(",,,,,,,,,\"failed: {}\"", error.replace('"', "\"\"")),
        };
        text += &format!("{row},{engine},{round},{rest}\n");
    }
    text
}

fn json(Sample { row, engine, round, outcome }: &Sample) -> Value {
    match outcome {
        Ok(outcome) => json!({
            "row": row, "engine": engine, "round": round,
            "operations": outcome.operations, "seconds": outcome.seconds,
            "throughput": outcome.throughput(), "latency_us": outcome.latency,
            "cpu_percent": outcome.processors.own, "steal_percent": outcome.processors.stolen,
            "counters": outcome.counters,
        }),
        Err(error) => json!({"row": row, "engine": engine, "round": round, "error": error}),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engines::Engine;
    use crate::job::Outcome;

    #[test]
    fn figures_and_errors_keep_to_their_columns() {
        let sample = |outcome| Sample { row: "get", engine: Engine::BfTree, round: 2, outcome };
        let done = Outcome { operations: 10, seconds: 4.0, ..Outcome::default() };
        let text = csv(&[sample(Ok(done)), sample(Err("a \"b\", c".into()))]);
        let lines: Vec<_> = text.lines().skip(1).collect();
        assert_eq!(
            lines,
            [
                "get,bf-tree,2,10,4,2.5,,,,,0,0,",
                "get,bf-tree,2,,,,,,,,,,\"failed: a \"\"b\"\", c\""
            ]
        );
    }
}
