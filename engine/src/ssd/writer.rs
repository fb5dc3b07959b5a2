//! Appends records to a segment in memory, and has each full one written whole.

use bytes::{Bytes, BytesMut};

use super::io::{Purpose, Queue, Transfer};
use super::place::Place;
use super::record::DiskRecord;
use super::space::{RESERVE, Space, State};
use crate::expiry::Millis;

/// One is filled while the others are written.
pub(super) const BUFFERS: usize = 3;

struct Sealed {
    segment: usize,
    bytes: Bytes,
    is_in_flight: bool,
    /// Its records are served from here until a later attempt succeeds.
    has_failed: bool,
}

#[derive(Default)]
pub(super) struct Writer {
    open: Option<(usize, BytesMut)>,
    sealed: Vec<Sealed>,
    spare: Vec<BytesMut>,
}

impl Writer {
    /// `None` if it must wait for a buffer or a free segment. Only a survivor of the segment that
    /// is being emptied may use the reserve.
    pub fn append(
        &mut self,
        record: &DiskRecord<'_>,
        is_survivor: bool,
        (space, queue, now): (&mut Space, &mut Queue, Millis),
    ) -> Option<Place> {
        let size = record.size();
        let fits = |(segment, _): &(usize, _)| {
            space.get(*segment).end as usize + size <= space.segment_size
        };
        let needs_segment = !self.open.as_ref().is_some_and(fits);
        if !is_survivor && space.free() < RESERVE + usize::from(needs_segment) {
            return None;
        }
        if needs_segment {
            self.seal(space, queue);
            let segment = (self.sealed.len() < BUFFERS).then(|| space.open(now))??;
            let buffer = self.spare.pop().unwrap_or_else(|| queue.buffer(space.segment_size));
            self.open = Some((segment, buffer));
        }
        let (segment, buffer) = self.open.as_mut()?;
        let start = space.get(*segment).end as usize;
        let place = space.extend(*segment, size, record.deadline);
        record.write(&mut buffer[start..start + size], space.seal(place));
        Some(place)
    }

    /// Has the open segment written, full or not.
    pub fn seal(&mut self, space: &Space, queue: &mut Queue) {
        let Some((segment, mut buffer)) = self.open.take() else { return };
        buffer[space.get(segment).end as usize..].fill(0);
        let bytes = buffer.freeze();
        self.sealed.push(Sealed { segment, bytes, is_in_flight: false, has_failed: false });
        self.send(space, queue, false);
    }

    /// Asks for the writes that are new, or those that have failed.
    pub fn send(&mut self, space: &Space, queue: &mut Queue, has_failed: bool) {
        for sealed in &mut self.sealed {
            if sealed.has_failed == has_failed && !std::mem::replace(&mut sealed.is_in_flight, true)
            {
                let (segment, transfer) = (sealed.segment, Transfer::Write(sealed.bytes.clone()));
                queue.ask(space.start(segment), transfer, Purpose::Store { segment });
            }
        }
    }

    pub fn note_written(&mut self, segment: usize, is_stored: bool, space: &mut Space) {
        let Some(at) = self.sealed.iter().position(|it| it.segment == segment) else { return };
        if is_stored {
            self.spare.extend(self.sealed.swap_remove(at).bytes.try_into_mut());
            space.set_state(segment, State::Stored);
        } else {
            (self.sealed[at].is_in_flight, self.sealed[at].has_failed) = (false, true);
        }
    }

    pub fn is_failing(&self) -> bool {
        self.sealed.iter().any(|sealed| sealed.has_failed)
    }

    pub fn is_writing(&self) -> bool {
        self.sealed.iter().any(|sealed| sealed.is_in_flight)
    }

    /// Whether waiting for a buffer would be in vain.
    pub fn is_stuck(&self) -> bool {
        self.sealed.iter().filter(|sealed| sealed.has_failed).count() == BUFFERS
    }

    /// A segment that is not on the disk yet.
    pub fn buffered(&self, segment: usize) -> Option<&[u8]> {
        let open = self.open.iter().map(|(segment, buffer)| (*segment, &buffer[..]));
        let sealed = self.sealed.iter().map(|sealed| (sealed.segment, &sealed.bytes[..]));
        open.chain(sealed).find(|&(number, _)| number == segment).map(|(_, bytes)| bytes)
    }
}
