//! The words that stand for choices, in reports and in configuration.

use std::fmt::{self, Display};
use std::str::FromStr;

use crate::{Durability, Error, Index, Io, PmemMode, Result, Survives};

/// The one of `choices` that is displayed as `name`, in any case. `what` they are goes into the error.
fn parse<T: Copy + Display>(name: &str, what: &str, choices: &[T]) -> Result<T> {
    let names: Vec<_> = choices.iter().map(T::to_string).collect();
    let found = names.iter().position(|known| known.eq_ignore_ascii_case(name));
    found.map(|index| choices[index]).ok_or_else(|| {
        Error::Invalid(format!("{name:?} is no {what}; choose from {}", names.join(", ")))
    })
}

macro_rules! names {
    ($($type:ty, $what:literal { $($variant:ident => $name:literal),* })*) => {$(
        impl Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self { $(Self::$variant => $name),* })
            }
        }

        impl FromStr for $type {
            type Err = Error;

            fn from_str(name: &str) -> Result<Self> {
                parse(name, $what, &[$(Self::$variant),*])
            }
        }
    )*};
}

names! {
    Survives, "kind of crash" { Nothing => "nothing", ProcessCrash => "process-crash", PowerLoss => "power-loss" }
    Io, "kind of I/O" { Auto => "auto", Uring => "uring", Sync => "sync" }
    PmemMode, "PMem mode" { Auto => "auto", Dax => "dax", Volatile => "volatile", Emulated => "emulated" }
    Durability, "level of durability" { Sync => "sync", Buffered => "buffered", Unlogged => "unlogged" }
}

impl Display for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Index {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        parse(name, "kind of index", Self::ALL)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_read_in_any_case_and_an_unknown_one_lists_the_choices() {
        assert_eq!("Buffered".parse::<Durability>().ok(), Some(Durability::Buffered));
        assert_eq!("DAX".parse::<PmemMode>().ok(), Some(PmemMode::Dax));
        assert!(Index::ALL.iter().all(|&index| index.to_string().parse().ok() == Some(index)));
        assert_eq!(
            "aio\n".parse::<Io>().map_err(|error| error.to_string()),
            Err(r#""aio\n" is no kind of I/O; choose from auto, uring, sync"#.into())
        );
    }
}
