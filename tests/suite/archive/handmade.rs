//! Archives that no tar program would write.

#[derive(Default)]
pub struct Archive(pub Vec<u8>);

impl Archive {
    /// A header alone, whatever size it claims.
    pub fn header(mut self, flag: u8, name: &str, target: &str, size: u64) -> Self {
        let mut block = [0; 512];
        let size = format!("{size:011o}");
        for (offset, text) in [
            (0, name),
            (100, "0000755"),
            (124, &size),
            (148, "        "),
            (157, target),
            (257, "ustar\x0000"),
        ] {
            block[offset..][..text.len()].copy_from_slice(text.as_bytes());
        }
        block[156] = flag;
        let sum = format!(
            "{:06o}\0",
            block.iter().map(|&byte| u32::from(byte)).sum::<u32>()
        );
        block[148..155].copy_from_slice(sum.as_bytes());
        self.0.extend(block);
        self
    }

    pub fn member(self, flag: u8, name: &str, content: impl AsRef<[u8]>) -> Self {
        let mut bytes = self.header(flag, name, "", content.as_ref().len() as u64).0;
        bytes.extend(content.as_ref());
        bytes.resize(bytes.len().next_multiple_of(512), 0);
        Self(bytes)
    }

    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.member(b'0', name, content)
    }

    pub fn folder(self, name: &str) -> Self {
        self.header(b'5', name, "", 0)
    }

    pub fn hard_link(self, name: &str, target: &str) -> Self {
        self.header(b'1', name, target, 0)
    }

    pub fn symlink(self, name: &str, target: &str) -> Self {
        self.header(b'2', name, target, 0)
    }

    /// An extended header of `KEY=VALUE` records; `flag` is `x` or `g`.
    pub fn pax(self, flag: u8, records: &[&str]) -> Self {
        let content: String = records
            .iter()
            .map(|record| format!("{:09} {record}\n", record.len() + 11))
            .collect();
        self.member(flag, "pax", content)
    }

    pub fn end(mut self) -> Vec<u8> {
        self.0.extend([0; 1024]);
        self.0
    }
}
