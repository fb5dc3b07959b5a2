//! Turns a file's bytes into lines, however an editor has saved them.

const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";

/// UTF-16 becomes UTF-8. Anything else stays bytes, as it does in Redis.
pub fn decode(bytes: Vec<u8>) -> Result<Vec<u8>, &'static str> {
    let (units, unit): (_, fn([u8; 2]) -> u16) = match &bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err("it is in UTF-32; save it as UTF-8");
        }
        // Without a mark, the zero half of the first character tells the order.
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => (bytes.chunks_exact(2), u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => (bytes.chunks_exact(2), u16::from_be_bytes),
        _ => return without_zeros(bytes),
    };
    let is_whole = units.remainder().is_empty();
    let text: Result<String, _> =
        char::decode_utf16(units.map(|it| unit([it[0], it[1]]))).collect();
    let text = text.ok().filter(|_| is_whole).ok_or("its UTF-16 is damaged; save it as UTF-8")?;
    without_zeros(text.into_bytes())
}

fn without_zeros(text: Vec<u8>) -> Result<Vec<u8>, &'static str> {
    if text.contains(&0) { Err("it is not text, or it mixes encodings") } else { Ok(text) }
}

/// Lines end in LF, CRLF or CR. Each may have a byte-order mark, since files get concatenated.
pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    // DOS's end of file.
    let text = text.strip_suffix(b"\x1a").unwrap_or(text);
    (text.split(|&byte| byte == b'\n'))
        .flat_map(|line| line.strip_suffix(b"\r").unwrap_or(line).split(|&byte| byte == b'\r'))
        .map(|mut line| {
            while let Some(rest) = line.strip_prefix(UTF8_MARK) {
                line = rest;
            }
            line.trim_ascii()
        })
}
