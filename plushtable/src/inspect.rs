//! Checking a table against all that its format promises, and counting what it holds.

use tercet_access::Shape;
use tercet_bufmgr::{Access, PageId, Result, retry};
use tercet_records::{Key, Named, Placed, Record};

use crate::PlushTable;
use crate::bucket::{self, Found, Header};
use crate::directory::{Filter, Group};
use crate::placement::Span;
use crate::shard::Shard;

pub(crate) fn inspect(table: &PlushTable, visit: &mut dyn FnMut(PageId)) -> Result<Shape> {
    let mut inspector = Inspector {
        table,
        visit,
        shape: Shape::default(),
        records: Vec::new(),
        filter: Filter::default(),
        named: Named::default(),
        tombstones: 0,
        bucket_pages: 0,
        directory_pages: 0,
        filter_pages: 0,
    };
    inspector.show(table.root.0);
    inspector.count(0, 0);
    table.shards.iter().try_for_each(|shard| inspector.shard(shard))?;
    let log = table.log.inspect(&inspector.named, inspector.visit)?;

    inspector.shape.pages += log.pages;
    inspector.shape.figures = vec![
        ("tombstones", inspector.tombstones),
        ("bucket_pages", inspector.bucket_pages),
        ("directory_pages", inspector.directory_pages),
        ("filter_pages", inspector.filter_pages),
        ("filter_probes", table.filter_tally.probes()),
        ("filter_false_positives", table.filter_tally.false_positives()),
    ];
    inspector.shape.figures.extend(log.figures);
    Ok(inspector.shape)
}

struct Inspector<'a> {
    table: &'a PlushTable,
    visit: &'a mut dyn FnMut(PageId),
    shape: Shape,
    /// The records of the bucket page that was checked last.
    records: Vec<Placed>,
    filter: Filter,
    /// The payload bytes that records name.
    named: Named,
    tombstones: u64,
    bucket_pages: u64,
    directory_pages: u64,
    filter_pages: u64,
}

impl Inspector<'_> {
    fn show(&mut self, id: PageId) {
        self.shape.pages += 1;
        (self.visit)(id);
    }

    fn count(&mut self, level: usize, records: u64) {
        let levels = &mut self.shape.records_per_level;
        levels.resize(levels.len().max(level + 1), 0);
        levels[level] += records;
    }

    fn ensure(&self, holds: bool, id: PageId, problem: &str) -> Result<()> {
        if holds { Ok(()) } else { Err(self.table.manager.damage(id, problem)) }
    }

    fn shard(&mut self, shard: &Shard) -> Result<()> {
        let manager = &self.table.manager;
        if let Some(anchor) = shard.dram_page.get() {
            self.bucket_page(anchor.page(), shard.span(), 0)?;
        }
        let Some(anchor) = shard.directory.get() else { return Ok(()) };
        self.ensure(
            shard.dram_page.get().is_some(),
            self.table.root.0,
            "a shard has lost its DRAM page",
        )?;
        let mut groups =
            vec![(Group::load_top(manager, anchor.page(), shard.span())?, shard.span(), 1)];
        while let Some((group, span, level)) = groups.pop() {
            self.show(group.id);
            group.filter_pages.iter().for_each(|&id| self.show(id));
            self.directory_pages += 1;
            self.filter_pages += group.filter_pages.len() as u64;
            for (index, entry) in group.entries.iter().enumerate() {
                let is_used = !entry.pages.is_empty() || entry.child.is_some();
                let inside = span.covers(group.fan.entry_span(index));
                self.ensure(inside || !is_used, group.id, "an entry lies outside its parent")?;
                self.entry(&group, index, level)?;

                let children = group.load_child(manager, index)?;
                let mut summed_up = entry.clone();
                summed_up.adopt(children.as_ref());
                self.ensure(
                    summed_up.counts == entry.counts,
                    group.id,
                    "an entry is wrong about its children",
                )?;
                groups.extend(
                    children.map(|children| (children, group.fan.entry_span(index), level + 1)),
                );
            }
        }
        Ok(())
    }

    fn entry(&mut self, group: &Group, index: usize, level: usize) -> Result<()> {
        let (entry, table) = (&group.entries[index], self.table);
        group.read_filter(&table.manager, index, &mut self.filter)?;
        table.manager.load_many(&entry.pages, Access::Scan)?;
        let (mut records, tombstones_before) = (0, self.tombstones);
        for (partition, &id) in entry.pages.iter().enumerate() {
            self.bucket_page(id, group.fan.entry_span(index), level)?;
            records += self.records.len() as u64;
            let is_in_filter = |placed: &Placed| {
                let probe = table.placement.probe(placed.position);
                table.simd.covering_blocks(self.filter.row(probe.row), &probe.bits) >> partition & 1
                    == 1
            };
            self.ensure(
                self.records.iter().all(is_in_filter),
                id,
                "a record is missing from its filter",
            )?;
        }
        let counted = (u64::from(entry.counts.records), u64::from(entry.counts.tombstones));
        self.ensure(
            counted == (records, self.tombstones - tombstones_before),
            group.id,
            "an entry miscounts its records",
        )
    }

    fn bucket_page(&mut self, id: PageId, span: Span, level: usize) -> Result<()> {
        let PlushTable { manager, placement, simd, .. } = self.table;
        self.show(id);
        self.bucket_pages += 1;
        retry(|| {
            let page = manager.read_by_id(id, Access::Scan)?;
            self.records.clear();
            bucket::gather_all(&page, placement, span, &mut self.records)?;
            let homes = if level == 0 {
                self.table.shard(span.low).dram_homes
            } else {
                Header::of(&page).homes()
            };
            for &Placed { position, record } in &self.records {
                let key = Key { bytes: &[], form: record.key_form(), word: record.word, position };
                // A search must end at this very record, though colliding long keys may come first.
                let mut is_it =
                    |found: Record| Ok((found == record || !key.form.is_long()).then_some(found));
                if !matches!(bucket::find(&page, homes, &key, *simd, &mut is_it)?, Found::At(_, found) if found == record)
                {
                    return Err(page.reject("a record is not where a search would find it"));
                }
            }
            Ok(())
        })?;
        self.count(level, self.records.len() as u64);
        for Placed { record, .. } in &self.records {
            self.tombstones += u64::from(record.is_tombstone());
            self.named.add(record);
        }
        Ok(())
    }
}
