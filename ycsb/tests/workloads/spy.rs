//! A store that shows each call to a hook, which may fail it, and keeps a log.

use std::sync::Mutex;

use tercet_ycsb::{Capabilities, Client, Get, MemoryStore, Part, Put, Store};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    Read(Part),
    Put { len: usize },
    Patch { offset: usize, len: usize },
    Modify,
    Delete,
    Scan { limit: usize },
    ReadMany(usize),
    PutMany(usize),
}

type Hook<'a> = Box<dyn Fn(Call) -> Result<(), String> + Sync + 'a>;

pub struct Spy<'a> {
    pub inner: MemoryStore,
    log: Mutex<Vec<(Call, Vec<u8>)>>,
    hook: Hook<'a>,
}

impl<'a> Spy<'a> {
    pub fn new() -> Self {
        Self::with(|_| Ok(()))
    }

    pub fn with(hook: impl Fn(Call) -> Result<(), String> + Sync + 'a) -> Self {
        Self { inner: MemoryStore::default(), log: Mutex::default(), hook: Box::new(hook) }
    }

    /// Each call since the last look, with its key.
    pub fn take_log(&self) -> Vec<(Call, Vec<u8>)> {
        std::mem::take(&mut self.log.lock().unwrap())
    }

    fn see(&self, call: Call, key: &[u8]) -> Result<&MemoryStore, String> {
        self.log.lock().unwrap().push((call, key.to_vec()));
        (self.hook)(call).map(|()| &self.inner)
    }
}

impl Store for Spy<'_> {
    type Error = String;

    fn capabilities(&self) -> Capabilities {
        Capabilities::new("the spy")
    }

    fn client(&self) -> Result<impl Client<Error = String>, String> {
        Ok(self)
    }
}

impl Client for &Spy<'_> {
    type Error = String;

    fn read(&mut self, key: &[u8], part: Part, found: impl FnMut(&[u8])) -> Result<bool, String> {
        self.see(Call::Read(part), key)?.read(key, part, found)
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<(), String> {
        self.see(Call::Put { len: value.len() }, key)?.put(key, value)
    }

    fn patch(&mut self, key: &[u8], offset: usize, bytes: &[u8]) -> Result<bool, String> {
        self.see(Call::Patch { offset, len: bytes.len() }, key)?.patch(key, offset, bytes)
    }

    fn modify(&mut self, key: &[u8], change: impl FnMut(&mut Vec<u8>)) -> Result<bool, String> {
        self.see(Call::Modify, key)?.modify(key, change)
    }

    fn delete(&mut self, key: &[u8]) -> Result<(), String> {
        self.see(Call::Delete, key)?.delete(key)
    }

    fn scan(
        &mut self,
        from: &[u8],
        limit: usize,
        row: impl FnMut(&[u8], &[u8]),
    ) -> Result<(), String> {
        self.see(Call::Scan { limit }, from)?.scan(from, limit, row)
    }

    fn read_many(&mut self, gets: &[Get], found: impl FnMut(usize, &[u8])) -> Result<(), String> {
        self.see(Call::ReadMany(gets.len()), b"")?.read_many(gets, found)
    }

    fn put_many(&mut self, puts: &[Put]) -> Result<(), String> {
        self.see(Call::PutMany(puts.len()), b"")?.put_many(puts)
    }
}
