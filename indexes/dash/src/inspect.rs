//! Checking a table against all that its format promises, and counting what it holds.

use tercet_access::Shape;
use tercet_bufmgr::{Access, Attempt, PageId, ReadGuard, Result, retry};
use tercet_records::{Named, Placed};

use crate::DashTable;
use crate::chain;
use crate::place::{Place, Span};
use crate::segment::{self, Home};

pub(crate) fn inspect(table: &DashTable, visit: &mut dyn FnMut(PageId)) -> Result<Shape> {
    let DashTable { manager, directory, log, .. } = table;
    visit(table.root.0);
    let (mut directory_pages, mut part) = (0, 0);
    while let Some(pages) = directory.part(manager, part)? {
        directory_pages += pages.len() as u64;
        pages.into_iter().for_each(&mut *visit);
        part += 1;
    }

    let (mut segments, mut overflow_pages, mut depth) = (0, 0, 0);
    let (mut records, mut stashed, mut overflowed, mut named) = (0, 0, 0, Named::default());
    let mut next = Some(Place::FIRST);
    while let Some(place) = next {
        let chain = retry(|| survey(table, place))?;
        directory.check(manager, chain.span, chain.pages[0])?;
        chain.pages.iter().for_each(|&id| visit(id));
        chain.records.iter().for_each(|placed| named.add(&placed.record));
        segments += 1;
        overflow_pages += chain.pages.len() as u64 - 1;
        depth = chain.span.depth().max(depth);
        records += chain.records.len() as u64;
        stashed += chain.stashed as u64;
        overflowed += chain.overflowed as u64;
        next = chain.span.end();
    }

    let log = log.inspect(&named, visit)?;
    let mut figures = vec![
        ("segments", segments),
        ("overflow_pages", overflow_pages),
        ("directory_pages", directory_pages),
        ("global_depth", depth.into()),
        ("stashed_records", stashed),
        ("overflow_records", overflowed),
    ];
    figures.extend(table.split_tally.figures());
    figures.extend(log.figures);
    let pages = 1 + directory_pages + segments + overflow_pages + log.pages;
    Ok(Shape { pages, records_per_level: vec![records], figures })
}

/// What one chain holds.
struct Survey {
    span: Span,
    pages: Vec<PageId>,
    records: Vec<Placed>,
    stashed: usize,
    overflowed: usize,
}

/// Checks the chain whose span starts at `place`.
fn survey(table: &DashTable, place: Place) -> Attempt<Survey> {
    let segment = table.directory.segment_in_bulk(&table.manager, place)?;
    let span = chain::span_at(&segment, place)?;
    if span.first() != place {
        return Err(segment.reject("a segment's span overlaps the one before"));
    }
    let mut survey =
        Survey { span, pages: Vec::new(), records: Vec::new(), stashed: 0, overflowed: 0 };
    let (mut next, mut chained) = (Some(segment), u64::MAX);
    while let Some(page) = next {
        let start = survey.records.len();
        chain::gather(&page, &table.hasher, &mut survey.records)?;
        survey.records[start..]
            .iter()
            .try_for_each(|placed| check(&page, span, chained, placed))?;
        survey.stashed += segment::stash_len(&page)
            .ok_or_else(|| page.reject("a segment's buckets miscount its stash"))?;
        if !survey.pages.is_empty() {
            survey.overflowed += survey.records.len() - start;
        }
        survey.pages.push(page.id());

        let onward = segment::chained_homes(&page);
        next = chain::next(&page, Access::Scan)?;
        if onward != 0 && next.is_none() {
            return Err(page.reject("a chain is cut short"));
        }
        chained &= onward;
    }
    Ok(survey)
}

/// `reached` has a bit for each home whose searches come as far as `page`.
fn check(page: &ReadGuard<'_>, span: Span, reached: u64, placed: &Placed) -> Attempt<()> {
    let Placed { position, record } = placed;
    let (home, form) = (Home::of(*position), record.key_form());
    // Only colliding long keys may share a word.
    let mut copies = 0;
    segment::find(page, home, |other| {
        let same_key = other.word == record.word && other.key_form() == form;
        copies += usize::from(same_key && (!form.is_long() || other == record));
        false
    });
    match span.contains(Place::of(*position)) && home.is_among(reached) && copies == 1 {
        true => Ok(()),
        false => Err(page.reject("a search would not find a record, or find it twice")),
    }
}
