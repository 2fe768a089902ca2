//! YCSB's six core workloads. They leave `recordcount` and `operationcount` to the caller.

/// What each of them sets first, so that it replaces the mix of a workload added before it.
const BLANK: &[(&str, &str)] = &[
    ("readproportion", "0"),
    ("updateproportion", "0"),
    ("insertproportion", "0"),
    ("scanproportion", "0"),
    ("readmodifywriteproportion", "0"),
    ("requestdistribution", "zipfian"),
];

const WORKLOADS: [(char, &[(&str, &str)]); 6] = [
    ('a', &[("readproportion", "0.5"), ("updateproportion", "0.5")]),
    ('b', &[("readproportion", "0.95"), ("updateproportion", "0.05")]),
    ('c', &[("readproportion", "1")]),
    (
        'd',
        &[
            ("readproportion", "0.95"),
            ("insertproportion", "0.05"),
            ("requestdistribution", "latest"),
        ],
    ),
    ('e', &[("scanproportion", "0.95"), ("insertproportion", "0.05"), ("maxscanlength", "100")]),
    ('f', &[("readproportion", "0.5"), ("readmodifywriteproportion", "0.5")]),
];

/// The letter and the settings of the workload called `name`, such as `a` or `WorkloadA`.
pub(super) fn find(name: &str) -> Option<(char, impl Iterator<Item = (&str, &str)>)> {
    let name = name.to_ascii_lowercase();
    let wanted: char = name.strip_prefix("workload").unwrap_or(&name).parse().ok()?;
    let (letter, settings) = WORKLOADS.into_iter().find(|(letter, _)| *letter == wanted)?;
    Some((letter, BLANK.iter().chain(settings).copied()))
}
