//! The properties that describe the run phase: its operations and where they go.

use super::data::ordered;
use super::reader::Reader;
use super::{MAX_COUNT, Pacing, Records};
use crate::Error;
use crate::draw::{Action, Lengths, Mix, Requests};

const MAX_WEIGHT: f64 = 1e9;
const MAX_SCAN_LEN: usize = i32::MAX as usize;

/// Past this skew all but one draw in a million go to one record.
const MAX_THETA: f64 = 20.0;

/// Each action's property and default weight.
const PROPORTIONS: [(&str, Action, f64); 7] = [
    ("readproportion", Action::Read, 0.95),
    ("updateproportion", Action::Update, 0.05),
    ("insertproportion", Action::Insert, 0.0),
    ("scanproportion", Action::Scan, 0.0),
    ("readmodifywriteproportion", Action::ReadModifyWrite, 0.0),
    ("deleteproportion", Action::Delete, 0.0),
    ("missproportion", Action::Miss, 0.0),
];

#[derive(Clone, Debug)]
pub(crate) struct Operations {
    /// `None` for no limit.
    pub count: Option<u64>,
    pub mix: Mix,
    pub requests: Requests,
    pub scan_lengths: Lengths,
    pub read_all_fields: bool,
    pub write_all_fields: bool,
}

impl Operations {
    pub(super) fn read(
        reader: &mut Reader,
        records: &Records,
        pacing: &Pacing,
    ) -> Result<Self, Error> {
        let count = reader.whole("operationcount", 0..=MAX_COUNT)?.filter(|count| *count > 0);
        if count.is_none() && pacing.time_limit.is_none() {
            let message =
                "operationcount is 0 and so is maxexecutiontime: a run lasts until stopped";
            reader.warn("operationcount", message);
        }
        let mix = read_mix(reader)?;
        let expected_inserts = count.unwrap_or(0) as f64 * mix.insert_share();
        // A store has no names for fields, so naming them all is the same as reading the record.
        reader.flag("readallfieldsbyname")?;
        Ok(Self {
            count,
            mix,
            requests: read_requests(reader, records, expected_inserts)?,
            scan_lengths: read_scan_lengths(reader)?,
            read_all_fields: reader.flag("readallfields")?.unwrap_or(true),
            write_all_fields: reader.flag("writeallfields")?.unwrap_or(false),
        })
    }
}

fn read_mix(reader: &mut Reader) -> Result<Mix, Error> {
    let mut weights = Vec::new();
    for (name, action, default) in PROPORTIONS {
        weights.push((action, reader.real(name, 0.0..=MAX_WEIGHT)?.unwrap_or(default)));
    }
    Mix::new(&weights).ok_or_else(|| {
        let cause = "all proportions are 0, which leaves no operation to run";
        reader.refuse_any(PROPORTIONS.map(|(name, ..)| name), cause)
    })
}

fn read_requests(reader: &mut Reader, records: &Records, inserts: f64) -> Result<Requests, Error> {
    #[derive(Clone, Copy)]
    enum Shape {
        Uniform,
        Zipfian,
        Latest,
        Hotspot,
        Exponential,
        Sequential,
    }
    let shapes = [
        ("uniform", Shape::Uniform),
        ("zipfian", Shape::Zipfian),
        ("latest", Shape::Latest),
        ("hotspot", Shape::Hotspot),
        ("exponential", Shape::Exponential),
        ("sequential", Shape::Sequential),
    ];
    let theta = reader.real("zipfianconstant", 0.0..=MAX_THETA)?;
    let hot_data = reader.real("hotspotdatafraction", 0.0..=1.0)?.unwrap_or(0.2);
    let hot_operations = reader.real("hotspotopnfraction", 0.0..=1.0)?.unwrap_or(0.8);
    let percentile = reader.real("exponential.percentile", 0.001..=99.999_999)?.unwrap_or(95.0);
    let fraction = reader.real("exponential.frac", 1e-9..=1000.0)?.unwrap_or(0.857_142_857_1);
    let implied = if theta.is_some() { Shape::Zipfian } else { Shape::Uniform };
    let shape = reader.choice("requestdistribution", &shapes)?.unwrap_or(implied);
    if theta.is_some() && !matches!(shape, Shape::Zipfian | Shape::Latest) {
        let message =
            "zipfianconstant has no effect unless requestdistribution is zipfian or latest";
        reader.warn("zipfianconstant", message);
    }
    let loaded = records.loaded_count();
    Ok(match shape {
        Shape::Uniform => Requests::Uniform { loaded },
        Shape::Zipfian => Requests::zipfian(loaded, inserts, theta),
        Shape::Latest => Requests::latest(loaded, theta),
        Shape::Hotspot => Requests::hotspot(loaded, hot_data, hot_operations),
        Shape::Exponential => Requests::exponential(percentile, loaded as f64 * fraction),
        Shape::Sequential => Requests::Sequential { loaded, next: 0, stride: 1 },
    })
}

fn read_scan_lengths(reader: &mut Reader) -> Result<Lengths, Error> {
    let min = reader.whole("minscanlength", 1..=MAX_SCAN_LEN)?.unwrap_or(1);
    let max = reader.whole("maxscanlength", 1..=MAX_SCAN_LEN)?.unwrap_or(1000);
    let range = ordered(reader, "minscanlength", min..=max)?;
    let zipfian =
        reader.choice("scanlengthdistribution", &[("uniform", false), ("zipfian", true)])?;
    Ok(if zipfian == Some(true) { Lengths::zipfian(range) } else { Lengths::Uniform(range) })
}
