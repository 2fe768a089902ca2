//! What one client's tables should hold, and which of its commits a crash may take.

use std::collections::BTreeMap;

use tercet::Table;

/// A row of one of the client's tables, by the table's number and the key, padded and followed by its
/// length. The row without a key stands for the table's existence.
type Row = (usize, Option<[u8; 32]>);
type Value = Option<Vec<u8>>;

fn row(table: usize, key: Option<&[u8]>) -> Row {
    let pad = |key: &[u8]| {
        let mut padded = [0; 32];
        padded[..key.len()].copy_from_slice(key);
        padded[31] = key.len() as u8;
        padded
    };
    (table, key.map(pad))
}

fn key_of((_, key): &Row) -> Option<Vec<u8>> {
    key.map(|key| key[..key[31].into()].to_vec())
}

/// What ended a run.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    Nothing,
    Process,
    Power,
}

#[derive(Default)]
pub struct Model {
    rows: BTreeMap<Row, Vec<u8>>,
    /// For each commit since the last open, what it replaced.
    undo: Vec<Vec<(Row, Value)>>,
    /// How many of them must outlast each kind of [`Loss`].
    safe: [usize; 3],
    /// What the last commit that was taken back had written, last first.
    aborted: Vec<(Row, Value)>,
}

impl Model {
    pub fn has_table(&self, table: usize) -> bool {
        self.rows.contains_key(&row(table, None))
    }

    pub fn get(&self, table: usize, key: &[u8]) -> Option<&Vec<u8>> {
        self.rows.get(&row(table, Some(key)))
    }

    /// The keys of a table from `from` on, up to but without `to`.
    pub fn keys(
        &self,
        table: usize,
        from: &[u8],
        to: Option<&[u8]>,
    ) -> impl Iterator<Item = Vec<u8>> {
        let end = to.map_or(row(table + 1, None), |to| row(table, Some(to)));
        self.rows.range(row(table, Some(from))..end).filter_map(|(row, _)| key_of(row))
    }

    /// Whether the key has this value with the last commit, which is in doubt, or without it.
    pub fn may_have(&self, table: usize, key: &[u8], value: Option<&Vec<u8>>) -> bool {
        let row = row(table, Some(key));
        let before =
            self.undo.last().and_then(|undo| undo.iter().find(|(changed, _)| *changed == row));
        value == self.rows.get(&row) || before.is_some_and(|(_, old)| value == old.as_ref())
    }

    pub fn begin_commit(&mut self) {
        self.undo.push(Vec::new());
    }

    pub fn set(&mut self, table: usize, key: Option<&[u8]>, value: Value) {
        let row = row(table, key);
        let old = self.replace(row, value);
        self.undo.last_mut().unwrap().push((row, old));
    }

    /// Takes the last commit back, as it was aborted or has failed.
    pub fn abort(&mut self) {
        self.aborted.clear();
        for (row, old) in self.undo.pop().unwrap().into_iter().rev() {
            let new = self.replace(row, old);
            self.aborted.push((row, new));
        }
    }

    /// Makes the commit that was taken back last again, as one that is in doubt.
    pub fn redo(&mut self) {
        let rows = std::mem::take(&mut self.aborted).into_iter().rev();
        let undo = rows.map(|(row, new)| (row, self.replace(row, new))).collect();
        self.undo.push(undo);
    }

    /// A key of the table that the commit taken back last had written.
    pub fn last_aborted(&self, table: usize) -> Option<Vec<u8>> {
        self.aborted.iter().map(|(row, _)| row).filter(|row| row.0 == table).find_map(key_of)
    }

    /// Notes that all commits so far were acknowledged in a way that outlasts `loss`.
    pub fn acknowledge(&mut self, loss: Loss) {
        self.safe[..=loss as usize].fill(self.undo.len());
    }

    /// Goes back to the commit after which the tables were as they are now, which must be no earlier
    /// than what `loss` may take.
    pub fn recover(&mut self, tables: &[Option<Table>], loss: Loss) {
        let mut differing = self.differences(tables);
        while let Some((example, _)) = differing.first_key_value() {
            assert!(
                self.undo.len() > self.safe[loss as usize],
                "a safe commit is lost or torn: see {example:?}"
            );
            for (row, old) in self.undo.pop().unwrap().into_iter().rev() {
                let newer = self.replace(row, old);
                let stored = differing.remove(&row).unwrap_or(newer);
                if stored.as_ref() != self.rows.get(&row) {
                    differing.insert(row, stored);
                }
            }
        }
        (self.undo, self.safe) = Default::default();
    }

    /// Asserts that the tables have every commit so far.
    pub fn assert_equals(&self, tables: &[Option<Table>]) {
        assert_eq!(self.differences(tables).keys().next(), None);
    }

    /// The stored value of each row in which the tables differ from the model.
    fn differences(&self, tables: &[Option<Table>]) -> BTreeMap<Row, Value> {
        let (mut differing, mut stored) = (BTreeMap::new(), Vec::with_capacity(self.rows.len()));
        let mut compare = |row, value: &[u8]| {
            stored.push(row);
            if self.rows.get(&row).is_none_or(|expected| expected != value) {
                differing.insert(row, Some(value.to_vec()));
            }
        };
        for (number, table) in
            tables.iter().enumerate().filter_map(|(number, table)| Some((number, table.as_ref()?)))
        {
            compare(row(number, None), &[]);
            let mut rows = table.iter();
            while let Some((key, value)) = rows.next_row().unwrap() {
                compare(row(number, Some(key)), value);
            }
        }
        stored.sort();
        assert!(stored.is_sorted_by(|a, b| a < b), "a row came twice");
        if !self.rows.keys().eq(&stored) {
            differing.extend(
                self.rows
                    .keys()
                    .filter(|row| stored.binary_search(row).is_err())
                    .map(|&row| (row, None)),
            );
        }
        differing
    }

    fn replace(&mut self, row: Row, value: Value) -> Value {
        match value {
            Some(value) => self.rows.insert(row, value),
            None => self.rows.remove(&row),
        }
    }
}
