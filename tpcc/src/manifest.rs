//! The row through which a load tells later processes what it made, and whether it finished.

use std::ops::ControlFlow;

use crate::schema::{Manifest, ManifestKey, Text};
use crate::typed::{Fallible, ReadRows, WriteRows, transact};
use crate::{Error, Reader, Scale, Store, Table};

const FORMAT: Text<8> = Text(*b"tpcc\0\0\0\x01");

/// The scale at which `store` was loaded.
///
/// # Errors
/// If it holds no finished load, or fails.
pub fn stored_scale<S: Store>(store: &S) -> Result<Scale, Error<S::Error>> {
    Ok(store.view(|snapshot| Manifest::read(snapshot))??.1)
}

impl Manifest {
    /// The manifest of a finished load.
    pub fn read<A: Reader>(reader: &A) -> Fallible<(Self, Scale), A> {
        let manifest = match reader.find::<Self>(ManifestKey::ONLY) {
            Err(Error::Malformed { .. }) => return Err(Error::Foreign),
            found => found?.ok_or(Error::NotLoaded)?,
        };
        let scale = Scale::new(manifest.warehouses.get())
            .and_then(|scale| scale.reduced(manifest.divisor.get()));
        match scale {
            Ok(scale) if manifest.format == FORMAT && manifest.is_finished == 1 => {
                Ok((manifest, scale))
            }
            Ok(_) if manifest.format == FORMAT => Err(Error::Unfinished),
            _ => Err(Error::Foreign),
        }
    }

    /// Claims an empty store for a load.
    pub fn begin_load<S: Store>(
        store: &S,
        scale: Scale,
        name_constant: u8,
    ) -> Result<Self, Error<S::Error>> {
        store.view(|snapshot| require_empty(snapshot))??;
        let manifest = Self {
            format: FORMAT,
            warehouses: scale.warehouses().into(),
            divisor: scale.divisor.into(),
            name_constant,
            is_finished: 0,
            // The load uses one series for each district.
            next_series: scale.districts().into(),
        };
        manifest.write(store).map(|()| manifest)
    }

    /// Declares the load finished, once its rows are durable.
    pub fn finish_load<S: Store>(self, store: &S) -> Result<(), Error<S::Error>> {
        store.settle()?;
        Self { is_finished: 1, ..self }.write(store)
    }

    /// Takes `count` series of HISTORY keys, from the `next_series` of the manifest that comes back.
    pub fn begin_run<S: Store>(store: &S, count: u32) -> Result<(Self, Scale), Error<S::Error>> {
        let begun = transact(store, &mut 0, |transaction| {
            let (manifest, scale) = Self::read(transaction)?;
            let next = manifest.next_series.get().checked_add(count);
            let next_series = next.ok_or(Error::UsedUp("history keys"))?.into();
            transaction.set(ManifestKey::ONLY, &Self { next_series, ..manifest })?;
            Ok(Some((manifest, scale)))
        });
        begun?.ok_or(Error::NotLoaded)
    }

    fn write<S: Store>(&self, store: &S) -> Result<(), Error<S::Error>> {
        transact(store, &mut 0, |transaction| transaction.set(ManifestKey::ONLY, self).map(Some))?;
        Ok(store.settle()?)
    }
}

fn require_empty<A: Reader>(reader: &A) -> Fallible<(), A> {
    if let Err(Error::Unfinished) = Manifest::read(reader) {
        return Err(Error::Unfinished);
    }
    Table::ALL.iter().try_for_each(|&table| {
        let mut outcome = Ok(());
        reader.scan_all(table, |_, _| {
            outcome = Err(Error::NotEmpty(table));
            ControlFlow::Break(())
        })?;
        outcome
    })
}
