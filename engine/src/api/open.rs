//! Opening: lock the directory, find or create the database, give it the PMem file that the options
//! ask for, and recover it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tercet_bufmgr::{PmemSpec, Store};
use tercet_device::{DirLock, LockKind, Overlay};

use crate::api::engine::Engine;
use crate::{Builder, Database, Error, Result};

/// `dir` as it stays when the process changes its working directory.
pub(crate) fn absolute(dir: &Path) -> Result<PathBuf> {
    std::path::absolute(dir).map_err(|_| Error::Invalid("the directory's path is empty".into()))
}

pub(crate) fn open(given: &Builder, dir: &Path) -> Result<Database> {
    given.check()?;
    let (options, dir) = (&mut given.clone(), &absolute(dir)?);
    if given.read_only {
        options.fs = Arc::new(Overlay::new(Arc::clone(&given.fs)));
    }
    let (lock, store) = match Store::exists(&*options.fs, dir)? {
        true => {
            let lock = lock(options, dir)?;
            (lock, open_store(options, dir)?)
        }
        false if options.create && !options.read_only => create_store(options, dir)?,
        false => return Err(Error::NoDatabase(dir.to_owned())),
    };
    let engine = Engine::start(store, dir, options)?;
    let io = engine.pages.io_path();
    tracing::info!(path = ?dir, pmem = ?engine.pages.pmem(), io.uring, io.direct, "opened");
    if engine.pages.pmem().is_some_and(|spec| !spec.is_persistent()) && !given.wants_volatile_pmem()
    {
        tracing::warn!(
            "PMem has fallen back to a volatile cache: its file is not on a DAX file system"
        );
    }
    io.fallback.inspect(|reason| tracing::warn!(reason, "I/O has fallen back"));
    Database::new(engine, lock, given)
}

/// From here on, `dir` means the directory that was locked, whatever becomes of its path.
fn lock(options: &mut Builder, dir: &Path) -> Result<DirLock> {
    options.fs = options.fs.anchor(dir).map_err(tercet_bufmgr::Error::from)?;
    let lock = options.fs.lock_dir(dir, LockKind::Exclusive).map_err(tercet_bufmgr::Error::from)?;
    lock.ok_or_else(|| Error::Locked(dir.to_owned()))
}

fn create_store(options: &mut Builder, dir: &Path) -> Result<(DirLock, Store)> {
    let pmem = options.wanted_pmem(dir, None)?;
    let is_new = options.fs.list(dir).is_err();
    options.fs.create_dir(dir).map_err(tercet_bufmgr::Error::from)?;
    let lock = lock(options, dir)?;
    let fs = &options.fs;
    if Store::exists(&**fs, dir)? {
        // Another process was quicker.
        return Ok((lock, open_store(options, dir)?));
    }
    let store = Store::create(Arc::clone(fs), dir, options.io_mode(), pmem.as_ref());
    if store.is_err() && is_new {
        let _ = fs.remove_dir(dir);
    }
    Ok((lock, store?))
}

fn open_store(options: &Builder, dir: &Path) -> Result<Store> {
    let open = || Store::open(Arc::clone(&options.fs), dir, options.io_mode());
    let mut store = open()?;
    let wanted = options.wanted_pmem(dir, store.pmem())?;
    if options.read_only && store.state().is_empty() {
        return Err(Error::NoDatabase(dir.to_owned()));
    }
    if wanted.as_ref() == store.pmem() {
        return Ok(store);
    }
    if options.read_only {
        let problem = "a read-only open cannot change the PMem file, size or mode; leave them out";
        return Err(Error::Invalid(problem.into()));
    }
    wanted.as_ref().map(|spec| store.check_pmem(spec)).transpose()?;
    if store.pmem().is_some_and(|spec| !spec.is_persistent()) {
        store.replace_pmem(None)?;
    }

    // The log moves, and the old file may hold pages: both must be emptied into the page file.
    if [store.pmem(), wanted.as_ref()].into_iter().flatten().any(may_be_persistent) {
        let engine = Engine::start(store, dir, options)?;
        while engine.pages.evacuate_pmem()? {
            engine.checkpointer.checkpoint()?;
        }
        engine.close()?;
        drop(engine);
        store = open()?;
    }
    store.replace_pmem(wanted.as_ref())?;
    Ok(store)
}

fn may_be_persistent(spec: &PmemSpec) -> bool {
    spec.mode != tercet_device::PmemMode::Volatile
}
