//! A segment file in memory.

use std::collections::HashMap;
use std::io;
use std::sync::Mutex;

use shale_engine::internal::Device;

pub const SEGMENT_SIZE: usize = 16 << 10;

/// By segment.
#[derive(Default)]
pub struct Disk(Mutex<HashMap<u64, Vec<u8>>>);

impl Device for Disk {
    fn alignment(&self) -> usize {
        512
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let start = offset % SEGMENT_SIZE as u64;
        let segment = &self.0.lock().unwrap()[&(offset - start)];
        buffer.copy_from_slice(&segment[start as usize..][..buffer.len()]);
        Ok(())
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        assert_eq!(bytes.len(), SEGMENT_SIZE, "segments are written whole");
        self.0.lock().unwrap().insert(offset, bytes.into());
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
