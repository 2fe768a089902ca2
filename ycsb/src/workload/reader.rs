//! Typed access to properties. Every refusal names the property, its value and where it was set.
//!
//! The reader remembers which names were asked for. Whatever is left over is unknown, so there is
//! no list of known names to keep in step; in return, every property must always be asked for.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use tercet_text::Quoted;

use crate::{Error, Origin, Properties, Warning};

/// Properties of YCSB that mean nothing here: they steer its JVM, its other kinds of measurement,
/// or the bindings of particular databases. So do all that start with `htrace.`.
const IGNORED: &[&str] = &[
    "columnfamily",
    "db",
    "discardscannedrecord",
    "hdrhistogram.fileoutput",
    "hdrhistogram.output.path",
    "histogram.buckets",
    "maxscanrate",
    "measurement.histogram.verbose",
    "measurement.raw.no_summary",
    "measurement.raw.output_file",
    "measurement.trackjvm",
    "scanoptimelimit",
    "timeseries.granularity",
];

/// The most unknown properties that get a warning each.
const MAX_UNKNOWN: usize = 20;

/// The longest time that a property can name: over 30 years, and far from overflowing a clock.
const MAX_SECONDS: f64 = 1e9;

pub(super) struct Reader<'a> {
    properties: &'a Properties,
    known: BTreeSet<&'static str>,
    warnings: Vec<Warning>,
}

impl<'a> Reader<'a> {
    pub fn new(properties: &'a Properties) -> Self {
        let known = IGNORED.iter().copied().collect();
        Self { properties, known, warnings: properties.warnings().to_vec() }
    }

    pub fn text(&mut self, name: &'static str) -> Option<&'a str> {
        self.known.insert(name);
        self.properties.get(name)
    }

    /// Text of bounded length, for what ends up in keys, records and names.
    pub fn short_text(&mut self, name: &'static str) -> Result<Option<&'a str>, Error> {
        self.parsed(name, "at most 255 bytes", |text| (text.len() <= 255).then_some(text))
    }

    /// The value as `parse` understands it; what it rejects is refused as not `expected`.
    pub fn parsed<T>(
        &mut self,
        name: &'static str,
        expected: impl Display,
        parse: impl FnOnce(&'a str) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        let Some(text) = self.text(name) else { return Ok(None) };
        parse(text).map(Some).ok_or_else(|| {
            let hint = if text.contains('#') { " (a comment needs a line of its own)" } else { "" };
            self.refuse(name, format_args!("expected {expected}{hint}"))
        })
    }

    pub fn whole<T: FromStr + PartialOrd + Display>(
        &mut self,
        name: &'static str,
        range: RangeInclusive<T>,
    ) -> Result<Option<T>, Error> {
        let expected =
            format!("a whole number from {} to {}, in digits", range.start(), range.end());
        self.parsed(name, expected, |text| text.parse().ok().filter(|n| range.contains(n)))
    }

    pub fn real(
        &mut self,
        name: &'static str,
        range: RangeInclusive<f64>,
    ) -> Result<Option<f64>, Error> {
        let expected = format!("a number from {} to {}, such as 0.5", range.start(), range.end());
        self.parsed(name, expected, |text| text.parse().ok().filter(|x| range.contains(x)))
    }

    pub fn seconds(&mut self, name: &'static str, least: f64) -> Result<Option<Duration>, Error> {
        Ok(self
            .real(name, least..=MAX_SECONDS)?
            .map(|seconds| Duration::from_secs_f64(seconds.abs())))
    }

    /// One of a few words, in any letter case.
    pub fn choice<T: Copy>(
        &mut self,
        name: &'static str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>, Error> {
        let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
        self.parsed(name, format_args!("one of {}", words.join(", ")), |text| {
            choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text)).map(|(_, it)| *it)
        })
    }

    pub fn flag(&mut self, name: &'static str) -> Result<Option<bool>, Error> {
        self.choice(name, &[("true", true), ("false", false)])
    }

    pub fn refuse(&self, name: &'static str, cause: impl Display) -> Error {
        let (origin, value) =
            (self.origin(name), self.properties.get(name).unwrap_or_default().into());
        Error::Property { origin, name, value, cause: cause.to_string() }
    }

    /// Refuses properties that clash, blaming the first of `names` that the user set.
    pub fn refuse_any<const N: usize>(
        &self,
        names: [&'static str; N],
        cause: impl Display,
    ) -> Error {
        let by_user =
            |name: &&str| !matches!(self.origin(name), Origin::Default | Origin::BuiltIn(_));
        let is_set = |name: &&str| self.properties.get(name).is_some();
        let blamed = names.into_iter().find(by_user).or_else(|| names.into_iter().find(is_set));
        self.refuse(blamed.unwrap_or(names[0]), cause)
    }

    pub fn warn(&mut self, name: &'static str, message: impl Display) {
        let origin = self.origin(name);
        self.warnings.push(Warning { origin, message: message.to_string() });
    }

    /// All warnings, led by those for properties that were never asked for.
    pub fn finish(self) -> Vec<Warning> {
        let is_known = |name: &str| self.known.contains(name) || name.starts_with("htrace.");
        let mut unknown = self.properties.settings().iter().filter(|(name, _)| !is_known(name));
        let mut warnings = Vec::new();
        for (name, setting) in unknown.by_ref().take(MAX_UNKNOWN) {
            let hint = self.nearest(name).map(|near| format!("; did you mean {near}?"));
            let message = format!("unknown property {} is ignored", Quoted(&setting.written));
            let message = message + &hint.unwrap_or_default();
            warnings.push(Warning { origin: setting.origin.clone(), message });
        }
        if let Some((_, setting)) = unknown.next() {
            let message = format!("{} more unknown properties are ignored", unknown.count() + 1);
            warnings.push(Warning { origin: setting.origin.clone(), message });
        }
        warnings.extend(self.warnings);
        warnings
    }

    /// The known name that `name` is most likely a misspelling of.
    fn nearest(&self, name: &str) -> Option<&'static str> {
        let candidates = self.known.iter().filter(|known| name.len() <= 2 * known.len());
        let distances = candidates.map(|known| (strsim::osa_distance(name, known), *known));
        let close = distances.filter(|(distance, known)| *distance <= known.len().div_ceil(3));
        close.min().map(|(_, known)| known)
    }

    fn origin(&self, name: &str) -> Origin {
        self.properties.settings().get(name).map_or(Origin::Default, |set| set.origin.clone())
    }
}
