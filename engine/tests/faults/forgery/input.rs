//! A fuzzer's bytes, read as choices. Past their end every choice is zero, which changes nothing.

pub struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    /// A number under `end`, which is at most 65,536; zero if there is none.
    pub fn below(&mut self, end: usize) -> usize {
        let high = if end > 256 { self.byte() } else { 0 };
        usize::from(u16::from_be_bytes([high, self.byte()])) % end.max(1)
    }

    /// Up to 31 bytes.
    pub fn bytes(&mut self) -> &'a [u8] {
        let len = self.below(32).min(self.0.len());
        self.0.split_off(..len).unwrap_or_default()
    }

    /// Changes a few bytes of `target`, most often near its start or at bytes that are in use.
    pub fn edit(&mut self, target: &mut [u8]) {
        let at = match self.below(4) {
            0 => self.below(target.len()),
            1 => self.below(target.len().min(128)),
            _ => {
                let used: Vec<_> = (0..target.len()).filter(|&at| target[at] != 0).collect();
                used.get(self.below(used.len())).copied().unwrap_or(0)
            }
        };
        let new = match self.below(6) {
            0 => self.bytes().to_vec(),
            1 => vec![self.byte()],
            2 => vec![0; 1 << self.below(4)],
            3 => vec![0xff; 1 << self.below(4)],
            4 => target[self.below(target.len())..].iter().copied().take(8).collect(),
            _ => {
                let step = (self.below(9) as u8).wrapping_sub(4);
                target.get(at).map(|byte| byte.wrapping_add(step)).into_iter().collect()
            }
        };
        target[at..].iter_mut().zip(new).for_each(|(old, new)| *old = new);
    }
}
