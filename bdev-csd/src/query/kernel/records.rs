//! Putting records of one size together from bytes that are cut anywhere.

pub struct Records {
    size: usize,
    /// The front of a record.
    carry: Vec<u8>,
}

impl Records {
    pub fn new(size: usize) -> Records {
        Records { size, carry: Vec::new() }
    }

    /// Starts a file, and says whether its `len` bytes are whole records.
    pub fn begin(&mut self, len: u64) -> bool {
        self.carry.clear();
        len.is_multiple_of(self.size as u64)
    }

    /// Gives `whole` the records that `bytes` complete, in runs.
    #[inline]
    pub fn data(&mut self, mut bytes: &[u8], mut whole: impl FnMut(&[u8])) {
        if !self.carry.is_empty() {
            let (front, rest) = bytes.split_at(bytes.len().min(self.size - self.carry.len()));
            self.carry.extend_from_slice(front);
            if self.carry.len() < self.size {
                return;
            }
            whole(&self.carry);
            self.carry.clear();
            bytes = rest;
        }
        let (records, rest) = bytes.split_at(bytes.len() - bytes.len() % self.size);
        whole(records);
        if !rest.is_empty() {
            self.carry.extend_from_slice(rest);
        }
    }

    /// Gives `whole` the record that the zeros complete, and counts those after it that are all zeros.
    pub fn zeros(&mut self, mut count: u64, whole: impl FnOnce(&[u8])) -> u64 {
        if !self.carry.is_empty() {
            let front = count.min((self.size - self.carry.len()) as u64);
            self.carry.resize(self.carry.len() + front as usize, 0);
            if self.carry.len() < self.size {
                return 0;
            }
            whole(&self.carry);
            self.carry.clear();
            count -= front;
        }
        self.carry.resize((count % self.size as u64) as usize, 0);
        count / self.size as u64
    }
}
