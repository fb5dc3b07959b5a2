//! Listpacks, in which Redis packs small collections from 7.0 on, and the entries of streams.
//!
//! ```text
//! listpack: size (4) │ count (2) │ element │ element │ ··· │ 0xff
//! element:  form │ integer or string │ size of those two, to be read backwards
//! ```

use super::reader::{Bytes, spelt};
use super::{Error, Reader, Result, ensure};
use crate::protocol;

const HEADER: usize = 6;
pub const END: u8 = 0xff;
/// In place of a count that does not fit.
pub const UNCOUNTED: usize = 0xffff;

/// The forms of integers that follow their first byte, and their widths.
const WIDE_INTEGERS: [(u8, usize); 4] = [(0xf1, 2), (0xf2, 3), (0xf3, 4), (0xf4, 8)];

#[derive(Clone, Copy)]
enum Element<'a> {
    Integer(i64),
    String(&'a [u8]),
}

/// The bytes that end an element of `size` bytes.
fn trailer(size: usize) -> impl Iterator<Item = u8> {
    // All but the first of these are one less than what would fit.
    let bounds = [1 << 7, (1 << 14) - 1, (1 << 21) - 1, (1 << 28) - 1];
    let last = bounds.iter().filter(|&&bound| size >= bound).count();
    (0..=last).map(move |at| (size >> (7 * (last - at))) as u8 & 0x7f | u8::from(at > 0) << 7)
}

pub struct Listpack<'a> {
    input: Reader<'a>,
    stated_count: usize,
    count: usize,
}

impl<'a> Listpack<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        let mut input = Reader::new(bytes.strip_suffix(&[END]).ok_or(Error::Damaged)?);
        ensure(input.unsigned(4)? == bytes.len())?;
        Ok(Self { stated_count: input.unsigned(2)?, count: 0, input })
    }

    /// Passes each element of a listpack to `take`.
    pub fn each(bytes: &'a [u8], mut take: impl FnMut(Bytes<'a>) -> Result) -> Result {
        let mut listpack = Self::new(bytes)?;
        while !listpack.input.is_empty() {
            take(listpack.string()?)?;
        }
        listpack.finish()
    }

    /// Checks that everything has been read.
    pub fn finish(self) -> Result {
        ensure(self.input.is_empty() && [self.count, UNCOUNTED].contains(&self.stated_count))
    }

    pub fn string(&mut self) -> Result<Bytes<'a>> {
        Ok(match self.element()? {
            Element::Integer(number) => spelt(number),
            Element::String(string) => string.into(),
        })
    }

    pub fn integer(&mut self) -> Result<i64> {
        match self.element()? {
            Element::Integer(number) => Ok(number),
            Element::String(string) => protocol::integer(string).ok_or(Error::Damaged),
        }
    }

    /// The number of things that follow, each of which takes an element or more.
    pub fn count(&mut self) -> Result<usize> {
        let count = usize::try_from(self.integer()?).ok();
        count.filter(|&count| count <= self.input.remaining() / 2).ok_or(Error::Damaged)
    }

    fn element(&mut self) -> Result<Element<'a>> {
        let (before, input) = (self.input.remaining(), &mut self.input);
        let form = input.byte()?;
        let element = match form {
            ..0x80 => Element::Integer(form.into()),
            0x80..0xc0 => Element::String(input.take(usize::from(form & 0x3f))?),
            0xc0..0xe0 => {
                Element::Integer((i16::from_be_bytes([form, input.byte()?]) << 3 >> 3).into())
            }
            0xe0..0xf0 => {
                let len = u16::from_be_bytes([form & 0xf, input.byte()?]);
                Element::String(input.take(len.into())?)
            }
            0xf0 => Element::String(input.unsigned(4).and_then(|len| input.take(len))?),
            _ => {
                let (_, width) =
                    WIDE_INTEGERS.iter().find(|it| it.0 == form).ok_or(Error::Damaged)?;
                Element::Integer(input.signed(*width)?)
            }
        };
        trailer(before - input.remaining()).try_for_each(|byte| ensure(input.byte()? == byte))?;
        self.count += 1;
        Ok(element)
    }
}

/// Elements that are to make a listpack.
#[derive(Default)]
pub struct Builder {
    elements: Vec<u8>,
    count: usize,
}

impl Builder {
    pub fn size(&self) -> usize {
        self.elements.len()
    }

    pub fn integer(&mut self, number: i64) {
        let fits = |&(_, width): &(u8, usize)| matches!(number >> (8 * width - 1), 0 | -1);
        match number {
            0..0x80 => self.element(&[number as u8], &[]),
            -0x1000..0x1000 => self.element(&(0xc000 | number as u16 & 0x1fff).to_be_bytes(), &[]),
            _ => {
                let (form, width) =
                    WIDE_INTEGERS.into_iter().find(fits).unwrap_or(WIDE_INTEGERS[3]);
                self.element(&[form], &number.to_le_bytes()[..width]);
            }
        }
    }

    pub fn string(&mut self, string: &[u8]) {
        match (protocol::integer(string), string.len()) {
            (Some(number), _) => self.integer(number),
            (_, len @ ..0x40) => self.element(&[0x80 | len as u8], string),
            (_, len @ ..0x1000) => self.element(&(0xe000 | len as u16).to_be_bytes(), string),
            (_, len) => self.element(&((len as u64) << 8 | 0xf0).to_le_bytes()[..5], string),
        }
    }

    fn element(&mut self, form: &[u8], contents: &[u8]) {
        self.elements.extend_from_slice(form);
        self.elements.extend_from_slice(contents);
        self.elements.extend(trailer(form.len() + contents.len()));
        self.count += 1;
    }

    /// The listpack of these elements and then those of `rest`.
    pub fn join(&self, rest: &Self) -> Vec<u8> {
        let size = ((HEADER + self.size() + rest.size() + 1) as u32).to_le_bytes();
        let count = ((self.count + rest.count).min(UNCOUNTED) as u16).to_le_bytes();
        [&size[..], &count, &self.elements, &rest.elements, &[END]].concat()
    }
}
