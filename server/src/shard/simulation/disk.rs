//! A segment file in memory.

use std::collections::HashMap;
use std::io;
use std::sync::Mutex;

use shale_engine::internal::{Device, Geometry};

/// Enough for all of a plan's data, and little enough that segments are emptied and used again.
pub const GEOMETRY: Geometry = Geometry { segment_size: 16 << 10, segments: 128 };

/// By segment.
#[derive(Default)]
pub struct Disk(Mutex<HashMap<u64, Vec<u8>>>);

impl Device for Disk {
    fn alignment(&self) -> usize {
        512
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let start = offset % GEOMETRY.segment_size as u64;
        let segment = &self.0.lock().unwrap()[&(offset - start)];
        buffer.copy_from_slice(&segment[start as usize..][..buffer.len()]);
        Ok(())
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        assert_eq!(bytes.len(), GEOMETRY.segment_size, "segments are written whole");
        self.0.lock().unwrap().insert(offset, bytes.into());
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
