//! The commit log: one logical record for each commit, in the order of a global sequence.
//!
//! Writers fill partitions, so they share no tail. A record's payload is copied and hashed first; it
//! then gets its sequence number and its header under a lock that is held for a few nanoseconds.
//! So the records in memory never have a gap, and a crash of the process loses none.
//!
//! On SSD, a sync covers all records up to the last that was numbered when it began. On PMem, each
//! writer makes its own record durable with one barrier, and then waits for those before it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossbeam_utils::CachePadded;
use tercet_bufmgr::{Backoff, BufferManager, Counter, PMEM_BLOCK_SIZE, Result, thread_number};
use tercet_device::sync::{AtomicU64, AtomicUsize, Condvar, Mutex, MutexGuard};
use zerocopy::IntoBytes;

use super::folios::FolioPolicy;
use super::media::{self, Generation, Media, Position, Revocation, Stamp, UNIT};
use super::watermark::Watermark;

/// The most that a log file grows by at once.
const MAX_GROWTH: usize = 64 << 20;

/// The fewest bytes that are worth unmapping before a sync.
const MIN_RELEASE: usize = 4 * UNIT;

/// In the sequencer's word, beside the last sequence number.
const SEQUENCER_LOCKED: u64 = 1 << 63;

/// A commit's number in the log.
#[derive(Clone, Copy)]
pub(crate) struct Sequence(u64);

/// The log has no room for a record until a cut has ended this generation.
#[derive(Clone, Copy)]
pub(crate) struct Full(u64);

/// Room in the log, or the reason why there is none just now.
type Room<T> = std::result::Result<T, Full>;

pub(crate) struct Log {
    pub(crate) media: Media,
    /// None in a read-only database.
    watermark: Option<Watermark>,
    pages: Arc<BufferManager>,
    partitions: Box<[CachePadded<Partition>]>,
    head: Mutex<Head>,
    /// The bytes of the open generation that partitions have taken.
    used: AtomicUsize,
    sequencer: CachePadded<AtomicU64>,
    /// The last commit that a sync or a checkpoint has found durable.
    durable: AtomicU64,
    /// Whether a thread is syncing for the group.
    syncing: Mutex<bool>,
    synced: Condvar,
}

struct Head {
    /// That of the last cut.
    position: Position,
    /// The bytes of each half that are allocated.
    allocated: [usize; 2],
    /// The bytes of each half that partitions have taken, and that are still in the page tables.
    mapped: [Range<usize>; 2],
    folios: FolioPolicy,
}

#[derive(Default)]
struct Partition {
    writer: Mutex<Writer>,
    /// On PMem: the commit whose barrier is under way here, or zero.
    unfenced: AtomicU64,
}

/// What the one writer of a partition works with.
#[derive(Default)]
struct Writer {
    /// What is left of the partition's unit.
    extent: Extent,
    /// On PMem: the partition's last commit, which is durable with all before it.
    last: u64,
}

/// Free space in the open generation.
#[derive(Clone, Copy, Default)]
struct Extent {
    generation: Generation,
    next: usize,
    end: usize,
}

/// Room for one record, in a partition that no other thread can use meanwhile. Dropping it leaves
/// the log as if it had not been made.
pub(crate) struct Reservation<'a> {
    log: &'a Log,
    unfenced: &'a AtomicU64,
    writer: MutexGuard<'a, Writer>,
    /// The units of a record that is too large for one. They are never the partition's, where the next
    /// records would straddle their borders.
    own_units: Option<Extent>,
}

impl Log {
    /// A log that goes on after `position`, whose run is new.
    pub(crate) fn new(
        media: Media,
        watermark: Option<Watermark>,
        pages: Arc<BufferManager>,
        position: Position,
    ) -> Self {
        media.set_read_ahead(false);
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let partitions = cores.clamp(8, 64).min(media.capacity / UNIT / 4).max(1);
        Self {
            partitions: (0..partitions).map(|_| CachePadded::default()).collect(),
            head: Mutex::new(Head {
                position,
                mapped: Default::default(),
                folios: FolioPolicy::default(),
                allocated: media.halves.each_ref().map(|half| half.opened_len),
            }),
            used: AtomicUsize::new(0),
            sequencer: AtomicU64::new(position.sequence).into(),
            durable: AtomicU64::new(position.sequence),
            syncing: Mutex::new(false),
            synced: Condvar::default(),
            media,
            watermark,
            pages,
        }
    }

    /// The most bytes between two cuts.
    pub(crate) fn capacity(&self) -> usize {
        self.media.capacity
    }

    /// The bytes taken since the last cut.
    #[inline]
    pub(crate) fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// The longest payload that the log takes; a longer one must [spill](Spills::write).
    #[inline]
    pub(crate) fn max_payload(&self) -> usize {
        (self.capacity() / 4).min(16 << 20)
    }

    /// Whether there has been a cut since the log was found `full`.
    pub(crate) fn has_moved_on(&self, Full(generation): Full) -> bool {
        self.head.lock().position.generation != generation
    }

    /// Asks the CPU for the one line that every append writes, and that is mostly another core's.
    #[inline]
    pub(crate) fn prefetch_sequencer(&self) {
        tercet_device::prefetch_line_to_write(&*self.sequencer);
    }

    /// Reserves room for a record, inside a step.
    #[inline]
    pub(crate) fn reserve(
        &self,
        payload_len: usize,
        will_sync: bool,
    ) -> Result<Room<Reservation<'_>>> {
        // Commits that share a sync should also share the blocks that it writes.
        let shared = will_sync && !self.media.is_pmem();
        let number = if shared { 0 } else { thread_number() };
        let partition = &self.partitions[number % self.partitions.len()];

        let (mut writer, mut own_units) = (partition.writer.lock(), None);
        let size = self.media.record_size(payload_len);
        if writer.extent.end - writer.extent.next < size {
            match self.take_units(size.next_multiple_of(UNIT))? {
                Err(full) => return Ok(Err(full)),
                Ok(units) if size > UNIT => own_units = Some(units),
                Ok(unit) => writer.extent = unit,
            }
        }
        Ok(Ok(Reservation { log: self, unfenced: &partition.unfenced, writer, own_units }))
    }

    #[cold]
    fn take_units(&self, len: usize) -> Result<Room<Extent>> {
        let mut head = self.head.lock();
        let (start, full) = (self.used(), Full(head.position.generation));
        let end = start + len;
        if end > self.capacity() {
            return Ok(Err(full));
        }
        let generation = Generation::new(head.position.run, head.position.generation);
        let half = &self.media.halves[generation.half];
        if let Some(file) = half.file.as_ref().filter(|_| end > head.allocated[generation.half]) {
            let allocate = |len: usize| file.allocate(media::file_size(len)).map(|()| len);
            let ample = (end + start.clamp(8 * UNIT, MAX_GROWTH)).min(self.capacity());
            match allocate(ample).or_else(|_| allocate(end)) {
                Ok(allocated) => head.allocated[generation.half] = allocated,
                // On a full disk the log makes do with the files that it has.
                Err(error) if error.is_no_space() && head.allocated.iter().any(|&it| it >= len) => {
                    return Ok(Err(full));
                }
                Err(error) => return Err(error.into()),
            }
        }
        self.used.store(end, Relaxed);
        let mapped = &mut head.mapped[generation.half];
        *mapped = mapped.start.min(start)..start;
        if head.folios.note_taken(len) {
            self.media.set_read_ahead(true);
        }
        drop(head);

        let units = Extent { generation, next: start, end };
        half.mapping.prefault(half.start + start, len).inspect_err(|_| self.give_back(units))?;
        Ok(Ok(units))
    }

    /// Frees units that have no record, if none were taken after them. Else they stay a gap, which
    /// replay passes over.
    #[cold]
    fn give_back(&self, units: Extent) {
        let _head = self.head.lock();
        if self.used() == units.end {
            self.used.store(units.next, Relaxed);
        }
    }

    /// Takes back a commit of the current step, and tells whether that is durable.
    #[cold]
    pub(crate) fn try_revoke(&self, Sequence(sequence): Sequence) -> bool {
        let Ok(Ok(room)) = self.reserve(size_of::<Revocation>(), false) else { return false };
        let revocation = room.append(Revocation::of(sequence).as_bytes());
        revocation.and_then(|sequence| self.make_durable(sequence)).is_ok()
    }

    /// The last commit that has been appended.
    fn last(&self) -> u64 {
        self.sequencer.load(Acquire) & !SEQUENCER_LOCKED
    }

    /// Makes all commits so far [durable](Self::make_durable).
    pub(crate) fn flush(&self) -> Result<()> {
        let last = self.last();
        if self.media.is_pmem() && self.durable.load(Acquire) < last {
            self.await_barriers(last + 1);
            self.note_durable(last);
        }
        self.make_durable(Sequence(last))
    }

    /// Returns once all commits up to `sequence` are durable. One waiter syncs for all.
    ///
    /// # Errors
    /// If a sync fails. That stops all writing, since the kernel may have dropped the records.
    pub(crate) fn make_durable(&self, Sequence(sequence): Sequence) -> Result<()> {
        if self.media.is_pmem() || self.durable.load(Acquire) >= sequence {
            return Ok(());
        }
        let mut syncing = self.syncing.lock();
        self.synced
            .wait_while(&mut syncing, |syncing| *syncing && self.durable.load(Acquire) < sequence);
        if self.durable.load(Acquire) >= sequence {
            return Ok(());
        }
        *syncing = true;
        drop(syncing);
        let outcome = self.sync();
        *self.syncing.lock() = false;
        self.synced.notify_all();
        self.pages.stop_on_error(outcome)
    }

    fn sync(&self) -> Result<()> {
        // The kernel drops only folios that are clean, so writers must wait until it has.
        let wants_small_folios = self.head.lock().folios.note_sync();
        let writers_wait: Option<Vec<_>> = wants_small_folios
            .then(|| self.partitions.iter().map(|partition| partition.writer.lock()).collect());
        let last = self.last();
        if writers_wait.is_none() {
            self.release_filled();
        }
        let cut = self.head.lock().position;
        let durable = self.durable.load(Relaxed);
        for (generation, has_news) in
            [(cut.generation + 1, durable < cut.sequence), (cut.generation, true)]
        {
            let half = &self.media.halves[Generation::new(cut.run, generation).half];
            half.mapping.check()?;
            half.file.as_ref().filter(|_| has_news).map(|file| file.sync()).transpose()?;
        }
        if writers_wait.is_some() {
            self.media.set_read_ahead(false);
            self.media.halves.iter().for_each(|half| half.mapping.evict());
        }
        self.note_durable(last);
        self.pages.count(Counter::LogSyncs, 1);
        Ok(())
    }

    fn note_durable(&self, sequence: u64) {
        self.watermark.as_ref().inspect(|watermark| watermark.write(sequence));
        self.durable.fetch_max(sequence, Release);
    }

    /// On PMem: waits until all commits before `sequence` are durable.
    #[inline]
    fn await_barriers(&self, sequence: u64) {
        for partition in &self.partitions {
            let mut backoff = Backoff::default();
            while (1..sequence).contains(&partition.unfenced.load(Acquire)) {
                backoff.wait();
            }
        }
    }

    /// Unmaps the long stretches that writers have left behind, which makes syncing them several times
    /// cheaper.
    fn release_filled(&self) {
        let take = |mapped: &mut Range<usize>| {
            (mapped.len() >= MIN_RELEASE).then(|| std::mem::replace(mapped, mapped.end..mapped.end))
        };
        let taken = self.head.lock().mapped.each_mut().map(take);
        for (number, taken) in taken.into_iter().enumerate() {
            let (half, Some(Range { mut start, end })) = (&self.media.halves[number], taken) else {
                continue;
            };
            // Before Linux 6.2, a store that races with unmapping its page may never be written back.
            let open_unit = |partition: &CachePadded<Partition>| {
                let extent = partition.writer.lock().extent;
                (extent.generation.half == number && extent.next < extent.end)
                    .then(|| extent.end - UNIT)
            };
            let mut open: Vec<_> = self.partitions.iter().filter_map(open_unit).collect();
            open.sort_unstable();
            for unit in open.into_iter().filter(|&unit| unit < end).chain([end]) {
                if start < unit {
                    half.mapping.release(half.start + start, unit - start);
                }
                start = start.max(unit + UNIT);
            }
        }
    }

    /// Begins the next generation, while no commit is under way, and says where it begins.
    pub(crate) fn cut(&self) -> Position {
        for partition in &self.partitions {
            let last = self.durable.load(Relaxed);
            *partition.writer.lock() = Writer { extent: Extent::default(), last };
        }
        let mut head = self.head.lock();
        head.position.generation += 1;
        head.position.sequence = self.last();
        self.used.store(0, Relaxed);
        head.position
    }

    /// Notes that a checkpoint has made the commits up to `position` durable.
    pub(crate) fn note_checkpoint(&self, position: Position) {
        self.durable.fetch_max(position.sequence, Release);
    }

    /// Gives `seal` the next sequence number, and publishes it afterwards.
    #[inline]
    fn number(&self, seal: impl FnOnce(u64)) -> u64 {
        let mut backoff = Backoff::default();
        loop {
            // Asking for the one bit takes the line once; asking for the whole word would fetch it twice.
            if self.sequencer.fetch_or(SEQUENCER_LOCKED, Acquire) & SEQUENCER_LOCKED == 0 {
                let last = self.last();
                seal(last + 1);
                self.sequencer.store(last + 1, Release);
                return last + 1;
            }
            backoff.wait();
        }
    }
}

impl Reservation<'_> {
    /// Appends the record that the room was reserved for, and gives its sequence number.
    ///
    /// # Errors
    /// If this record or an earlier one may not have reached the file. That stops all writing.
    #[inline]
    pub(crate) fn append(mut self, payload: &[u8]) -> Result<Sequence> {
        let (log, writer, mut own_units) = (self.log, &mut *self.writer, self.own_units.take());
        let extent = own_units.as_mut().unwrap_or(&mut writer.extent);
        let (half, is_pmem) = (&log.media.halves[extent.generation.half], log.media.is_pmem());
        let (offset, size) = (extent.next, log.media.record_size(payload.len()));
        extent.next += size;

        let staged = tercet_device::log::stage(
            half.bytes(offset, size),
            extent.generation.seed(offset),
            payload,
        );
        let durable = log.durable.load(Relaxed).max(writer.last);
        let sequence = log.number(|sequence| {
            staged.seal(Stamp { sequence: sequence as u32, durable: durable as u32 }.to_bits());
            if is_pmem {
                self.unfenced.store(sequence, Relaxed);
            }
        });
        log.pages.count(Counter::LogBytes, size as u64);

        if is_pmem {
            half.mapping.flush(half.start + offset, size);
            half.mapping.fence();
            self.unfenced.store(0, Release);
            log.await_barriers(sequence);
            writer.last = sequence;
            let blocks = extent.next.div_ceil(PMEM_BLOCK_SIZE) - offset.div_ceil(PMEM_BLOCK_SIZE);
            log.pages.count(Counter::PmemBlocksWritten, blocks as u64);
        }
        log.pages.stop_on_error(half.mapping.check().map_err(Into::into))?;
        Ok(Sequence(sequence))
    }
}

impl Drop for Reservation<'_> {
    #[inline]
    fn drop(&mut self) {
        self.own_units.inspect(|&units| self.log.give_back(units));
    }
}
