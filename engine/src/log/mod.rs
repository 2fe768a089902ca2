//! The commit log: one logical record for each commit, in the order of a global sequence.
//!
//! Writers fill partitions, so they share no tail. A record's payload is copied and hashed first; it
//! then gets its sequence number and its header under a lock that is held for a few nanoseconds.
//! So the records in memory never have a gap, and a crash of the process loses none.
//!
//! On SSD, a sync covers all records up to the last that was numbered when it began. On PMem, each
//! writer makes its own record durable with one barrier, and then waits for those before it.

mod media;
mod replay;
mod spill;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossbeam_utils::CachePadded;
use parking_lot::Condvar;
use tercet_bufmgr::{Backoff, BufferManager, Counter, PMEM_BLOCK_SIZE, Result};
use tercet_device::sync::{AtomicU64, AtomicUsize, Mutex, MutexGuard};
use zerocopy::IntoBytes;

use self::media::{Generation, Revocation, Stamp, UNIT};
pub(crate) use self::media::{Media, Position};
pub(crate) use self::replay::Replay;
pub(crate) use self::spill::{Spill, Spills};

/// The most that a log file grows by at once.
const MAX_GROWTH: usize = 64 << 20;

/// The fewest bytes that are worth unmapping before a sync.
const MIN_RELEASE: usize = 4 * UNIT;

/// In the sequencer's word, beside the last sequence number.
const SEQUENCER_LOCKED: u64 = 1 << 63;

/// A commit's number in the log.
#[derive(Clone, Copy)]
pub(crate) struct Sequence(u64);

pub(crate) struct Log {
    pub(crate) media: Media,
    pages: Arc<BufferManager>,
    partitions: Box<[CachePadded<Partition>]>,
    head: Mutex<Head>,
    /// The bytes of the open generation that partitions have taken.
    used: AtomicUsize,
    sequencer: CachePadded<AtomicU64>,
    /// On SSD: the last commit known to be durable.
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
}

#[derive(Default)]
struct Partition {
    extent: Mutex<Extent>,
    /// On PMem: the commit whose barrier is under way here, or zero.
    unfenced: AtomicU64,
}

/// The space that a partition has left.
#[derive(Default)]
struct Extent {
    generation: Generation,
    next: usize,
    end: usize,
    /// On PMem: the partition's last commit, which is durable with all before it.
    last: u64,
}

/// Room for one record, in a partition that no other thread can use meanwhile.
pub(crate) struct Reservation<'a> {
    log: &'a Log,
    unfenced: &'a AtomicU64,
    extent: MutexGuard<'a, Extent>,
}

impl Log {
    /// A log that goes on after `position`, whose run is new.
    pub(crate) fn new(media: Media, pages: Arc<BufferManager>, position: Position) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let partitions = cores.clamp(8, 64).min(media.capacity / UNIT / 4).max(1);
        Self {
            partitions: (0..partitions).map(|_| CachePadded::default()).collect(),
            head: Mutex::new(Head {
                position,
                mapped: Default::default(),
                allocated: media.halves.each_ref().map(|half| half.opened_len),
            }),
            used: AtomicUsize::new(0),
            sequencer: AtomicU64::new(position.sequence).into(),
            durable: AtomicU64::new(position.sequence),
            syncing: Mutex::new(false),
            synced: Condvar::new(),
            media,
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

    /// Whether a payload of this length can be [reserved](Self::reserve) before the next cut.
    pub(crate) fn has_room(&self, payload_len: usize) -> bool {
        self.used() + self.media.record_size(payload_len).next_multiple_of(UNIT) <= self.capacity()
    }

    /// Asks the CPU for the one line that every append writes, and that is mostly another core's.
    #[inline]
    pub(crate) fn prefetch_sequencer(&self) {
        tercet_device::prefetch_line_to_write(&*self.sequencer);
    }

    /// Reserves room for a record, inside a step; none if the log is full until the next cut.
    #[inline]
    pub(crate) fn reserve(
        &self,
        payload_len: usize,
        will_sync: bool,
    ) -> Result<Option<Reservation<'_>>> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static THREAD: usize = THREADS.fetch_add(1, Relaxed));
        // Commits that share a sync should also share the blocks that it writes.
        let shared = will_sync && !self.media.is_pmem();
        let number = if shared { 0 } else { THREAD.try_with(|&thread| thread).unwrap_or(0) };
        let partition = &self.partitions[number % self.partitions.len()];

        let mut extent = partition.extent.lock();
        let size = self.media.record_size(payload_len);
        let has_room = extent.end - extent.next >= size || self.extend(&mut extent, size)?;
        Ok(has_room.then_some(Reservation { log: self, unfenced: &partition.unfenced, extent }))
    }

    #[cold]
    fn extend(&self, extent: &mut Extent, size: usize) -> Result<bool> {
        let mut head = self.head.lock();
        let (start, len) = (self.used(), size.next_multiple_of(UNIT));
        if start + len > self.capacity() {
            return Ok(false);
        }
        let generation = Generation::new(head.position.run, head.position.generation);
        let (half, allocated) =
            (&self.media.halves[generation.half], &mut head.allocated[generation.half]);
        if let Some(file) = half.file.as_ref().filter(|_| start + len > *allocated) {
            let allocate = |len: usize| file.allocate(media::file_size(len)).map(|()| len);
            let ample = (start + len + start.clamp(8 * UNIT, MAX_GROWTH)).min(self.capacity());
            *allocated = allocate(ample).or_else(|_| allocate(start + len))?;
        }
        self.used.store(start + len, Relaxed);
        let mapped = &mut head.mapped[generation.half];
        *mapped = mapped.start.min(start)..start;
        drop(head);

        half.mapping.prefault(half.start + start, len)?;
        // A record of several units has them to itself.
        *extent =
            Extent { generation, next: start, end: start + size.max(UNIT), last: extent.last };
        Ok(true)
    }

    /// Takes back a commit of the current step, if the log can still be written.
    #[cold]
    pub(crate) fn try_revoke(&self, Sequence(sequence): Sequence) {
        let revocation = Revocation::of(sequence);
        if let Ok(Some(room)) = self.reserve(size_of::<Revocation>(), false) {
            let _ = self.make_durable(room.append(revocation.as_bytes()));
        }
    }

    /// The last commit that has been appended.
    fn last(&self) -> u64 {
        self.sequencer.load(Acquire) & !SEQUENCER_LOCKED
    }

    /// Makes all commits so far [durable](Self::make_durable).
    pub(crate) fn flush(&self) -> Result<()> {
        self.make_durable(Sequence(self.last()))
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
        let outcome = MutexGuard::unlocked(&mut syncing, || self.sync());
        *syncing = false;
        self.synced.notify_all();
        self.pages.stop_on_error(outcome)
    }

    fn sync(&self) -> Result<()> {
        let last = self.last();
        self.release_filled();
        let cut = self.head.lock().position;
        let durable = self.durable.load(Relaxed);
        for (generation, has_news) in
            [(cut.generation + 1, durable < cut.sequence), (cut.generation, true)]
        {
            let file = &self.media.halves[Generation::new(cut.run, generation).half].file;
            file.as_ref().filter(|_| has_news).map(|file| file.sync()).transpose()?;
        }
        self.durable.fetch_max(last, Release);
        self.pages.count(Counter::LogSyncs, 1);
        Ok(())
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
                let extent = partition.extent.lock();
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
            let mut extent = partition.extent.lock();
            *extent = Extent { last: self.durable.load(Relaxed), ..Extent::default() };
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
    #[inline]
    pub(crate) fn append(mut self, payload: &[u8]) -> Sequence {
        let (log, extent) = (self.log, &mut *self.extent);
        let (half, is_pmem) = (&log.media.halves[extent.generation.half], log.media.is_pmem());
        let (offset, size) = (extent.next, log.media.record_size(payload.len()));
        extent.next += size;

        let staged = tercet_device::log::stage(
            half.bytes(offset, size),
            extent.generation.seed(offset),
            payload,
        );
        let durable = log.durable.load(Relaxed).max(extent.last);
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
            for partition in &log.partitions {
                let mut backoff = Backoff::default();
                while (1..sequence).contains(&partition.unfenced.load(Acquire)) {
                    backoff.wait();
                }
            }
            extent.last = sequence;
            let blocks = extent.next.div_ceil(PMEM_BLOCK_SIZE) - offset.div_ceil(PMEM_BLOCK_SIZE);
            log.pages.count(Counter::PmemBlocksWritten, blocks as u64);
        }
        Sequence(sequence)
    }
}
