//! Expands LZF, with which Redis compresses long strings.

use super::{Reader, Result, ensure};

enum Piece<'a> {
    Literal(&'a [u8]),
    /// Bytes from earlier in the output. They may reach into their own copy.
    Repeat {
        distance: usize,
        len: usize,
    },
}

fn piece<'a>(input: &mut Reader<'a>) -> Result<Piece<'a>> {
    let control = usize::from(input.byte()?);
    let len = match control >> 5 {
        0 => return input.take(control + 1).map(Piece::Literal),
        7 => 9 + usize::from(input.byte()?),
        short => 2 + short,
    };
    let distance = ((control & 0x1f) << 8 | usize::from(input.byte()?)) + 1;
    Ok(Piece::Repeat { distance, len })
}

/// How long the output is. Finding out takes no memory.
pub fn measure(compressed: &[u8]) -> Result<usize> {
    let (mut input, mut total) = (Reader::new(compressed), 0);
    while !input.is_empty() {
        total += match piece(&mut input)? {
            Piece::Literal(bytes) => bytes.len(),
            Piece::Repeat { distance, len } => ensure(distance <= total).map(|()| len)?,
        };
    }
    Ok(total)
}

/// Expands what [`measure`] has found to give `len` bytes.
pub fn expand(compressed: &[u8], len: usize) -> Result<Vec<u8>> {
    let (mut input, mut output) = (Reader::new(compressed), Vec::with_capacity(len));
    while !input.is_empty() {
        match piece(&mut input)? {
            Piece::Literal(bytes) => output.extend_from_slice(bytes),
            Piece::Repeat { distance, len } => {
                let (start, end) = (output.len() - distance, output.len() + len);
                while output.len() < end {
                    output.extend_from_within(start..output.len().min(start + end - output.len()));
                }
            }
        }
    }
    Ok(output)
}
