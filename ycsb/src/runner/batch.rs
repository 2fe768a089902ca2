//! Requests that wait to go to the store together. Their buffers are reused from batch to batch.

/// Up to `size` requests, which the store sees, each with a note, which it does not.
pub(super) struct Batch<Request, Note> {
    requests: Vec<Request>,
    notes: Vec<Note>,
    len: usize,
    size: usize,
}

impl<Request: Default, Note: Default> Batch<Request, Note> {
    pub fn new(size: usize) -> Self {
        Self { requests: Vec::new(), notes: Vec::new(), len: 0, size }
    }

    /// Adds an entry for the caller to overwrite: it holds whatever an earlier batch left.
    #[inline]
    pub fn push(&mut self) -> (&mut Request, &mut Note) {
        if self.len == self.requests.len() {
            self.requests.push(Request::default());
            self.notes.push(Note::default());
        }
        self.len += 1;
        (&mut self.requests[self.len - 1], &mut self.notes[self.len - 1])
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len == self.size
    }

    /// Empties the batch and returns what was in it.
    #[inline]
    pub fn take(&mut self) -> (&[Request], &mut [Note]) {
        let len = std::mem::take(&mut self.len);
        (&self.requests[..len], &mut self.notes[..len])
    }
}
