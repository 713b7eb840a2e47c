//! A fuzzer's bytes, read as a series of choices. Past the end, they are all zero.

pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn octet(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn number(&mut self) -> u16 {
        u16::from_be_bytes([self.octet(), self.octet()])
    }

    /// Eight choices between yes and no.
    pub fn flags(&mut self) -> [bool; 8] {
        let bits = self.octet();
        std::array::from_fn(|n| bits >> n & 1 == 1)
    }

    pub fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        options[usize::from(self.octet()) % options.len()].clone()
    }

    /// A length octet, and that many octets.
    pub fn chunk(&mut self) -> &'a [u8] {
        let length = usize::from(self.octet()).min(self.0.len());
        self.0.split_off(..length).unwrap_or_default()
    }
}
