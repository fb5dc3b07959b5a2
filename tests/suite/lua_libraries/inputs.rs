//! Seeded random calls, as Lua source.

use fastrand::Rng;

const NUMBERS: &str = "0 1 -1 2 3 7 8 31 32 33 -32 -33 127 128 -128 -129 255 256 32767 -32768 -32769 \
    65535 65536 2^31-1 2^31 -2^31 -2^31-1 2^32-1 2^32 2^53 2^63 -2^63 1e19 2^64 -1e30 0.5 1.5 2.5 -0.5 \
    0.1 1/3 1e-5 1e14-1 1e14 123456789012345678 1e300 5e-324 1/0 -1/0 -1/(1/0) tonumber('nan')";
const ODD_VALUES: &str = "nil true false cjson.null tostring {} '12' '0x10' '1e1' 'x' ''";
const JSON_NUMBERS: &str = "0 -0 7 -12 1.5 1e3 1E-2 123456789012345 12345678901234567890 1e999 007 +1 \
    0x1F 0x 1. .5 - 1e inf -Infinity nan -NaN nan(1)";
const JSON_CHARACTERS: &str =
    r#"a b é \" \\ \/ \b \f \n \r \t \u0000 \u00e9 \u20AC \ud83d\ude00 \ud83d \ude00 \u12 \x"#;
const FIELDS: &str =
    "b B h H l L T i I i1 i3 I3 I7 i8 i9 I16 i32 i0 f d x c c0 c3 s < > ! !2 !4 !16";
const BAD_FIELDS: &str = "i33 !3 !0 q = c9999999999";

pub struct Inputs(pub Rng);

fn quoted(bytes: &[u8]) -> String {
    format!("'{}'", bytes.iter().map(|byte| format!("\\{byte}")).collect::<String>())
}

impl Inputs {
    fn pick(&mut self, words: &str) -> String {
        self.0.choice(words.split(' ').collect::<Vec<_>>()).unwrap().into()
    }

    fn several(&mut self, most: usize, mut make: impl FnMut(&mut Self) -> String) -> Vec<String> {
        (0..self.0.usize(..=most)).map(|_| make(self)).collect()
    }

    fn number(&mut self) -> String {
        match self.0.u32(..12) {
            0 => self.pick(ODD_VALUES),
            1 | 2 => (self.0.i64(..) >> self.0.u32(..64)).to_string(),
            3 => format!("{}e{}", self.0.f64(), self.0.i32(-20..20)),
            _ => self.pick(NUMBERS),
        }
    }

    fn bytes(&mut self) -> Vec<u8> {
        let len = self.0.choice([0, 1, 3, 8, 31, 32, 40, 40, 255, 256]).unwrap();
        (0..len).map(|_| self.0.u8(..) >> self.0.u32(..8)).collect()
    }

    fn value(&mut self, depth: u32) -> String {
        let items = match self.0.u32(..if depth < 3 { 8 } else { 4 }) {
            0 => return quoted(&self.bytes()),
            1..4 => return self.number(),
            4 => self.several(20 >> (2 * depth), |it| it.value(depth + 1)),
            5 => self.several(4, |it| format!("[{}]={}", it.0.u32(1..14), it.value(depth + 1))),
            _ => self.several(4, |it| {
                let key = it.pick("'a' 'b' 'name' 'a/b' '' 1 2 0 -1 1.5 true");
                format!("[{key}]={}", it.value(depth + 1))
            }),
        };
        format!("{{{}}}", items.join(","))
    }

    fn json_string(&mut self) -> String {
        format!("\"{}\"", self.several(2, |it| it.pick(JSON_CHARACTERS)).concat())
    }

    fn json_text(&mut self, depth: u32) -> String {
        match self.0.u32(..if depth < 3 { 7 } else { 3 }) {
            0 => self.pick("true false null"),
            1 => self.pick(JSON_NUMBERS),
            2 => self.json_string(),
            3 | 4 => format!("[{}]", self.several(3, |it| it.json_text(depth + 1)).join(",\t")),
            _ => {
                let pair =
                    |it: &mut Self| format!("{} :{}", it.json_string(), it.json_text(depth + 1));
                format!("{{\r\n{}}}", self.several(3, pair).join(","))
            }
        }
    }

    fn format(&mut self) -> String {
        let field = |it: &mut Self| {
            let is_bad = it.0.u32(..30) == 0;
            it.pick(if is_bad { BAD_FIELDS } else { FIELDS })
        };
        let separator = if self.0.bool() { " " } else { "" };
        format!("'{}'", self.several(5, field).join(separator))
    }

    pub fn bit(&mut self) -> String {
        let name = self.pick("tobit bnot bswap band bor bxor lshift rshift arshift rol ror tohex");
        // Redis 7.0 crashes on the lowest width.
        let small = |it: &mut Self| it.0.i32(-10..10).to_string();
        let arguments = match &*name {
            "tohex" => [vec![self.number()], self.several(1, small)].concat(),
            _ => self.several(4, Self::number),
        };
        format!("bit.{name}({})", arguments.join(","))
    }

    pub fn cjson(&mut self) -> String {
        match self.0.u32(..40) {
            0 => "(function() json = cjson.new() end)()".into(),
            1..5 => {
                let name = self.pick(
                    "encode_sparse_array encode_max_depth decode_max_depth encode_number_precision \
                    encode_keep_buffer encode_invalid_numbers decode_invalid_numbers encode decode",
                );
                let most = if name.contains("sparse") { 4 } else { 2 };
                let setting =
                    |it: &mut Self| it.pick("nil true true false 'on' 'off' 'null' 0 2 3 14 15 {}");
                format!("json.{name}({})", self.several(most, setting).join(","))
            }
            5..20 => format!("json.encode({})", self.value(0)),
            _ => {
                let mut text = self.json_text(0).into_bytes();
                let (at, stray) = (self.0.usize(..text.len()), self.0.choice(b"{}[]:,\"\\\0 1t"));
                match self.0.u32(..6) {
                    0 => text.truncate(at),
                    1 => text[at] = *stray.unwrap(),
                    _ => {}
                }
                format!("json.decode({})", quoted(&text))
            }
        }
    }

    pub fn cmsgpack(&mut self) -> String {
        let packed = format!("cmsgpack.pack({})", self.several(3, |it| it.value(0)).join(","));
        let tag =
            |it: &mut Self| [it.0.u8(..4), it.0.u8(0x80..0x94), it.0.u8(0xa0..)][it.0.usize(..3)];
        let input = match self.0.u32(..4) {
            0 => return packed,
            1 => quoted(&(0..self.0.u32(..12)).map(|_| tag(self)).collect::<Vec<_>>()),
            2 => format!("{packed}:sub(1,{})", self.0.i32(-3..20)),
            _ => packed,
        };
        let name = self.pick("unpack unpack unpack_one unpack_limit");
        let numbers = self.several(2, |it| it.pick(",0 ,0 ,1 ,1 ,2 ,9 ,-1 ,nil ,'x' ,2^40"));
        format!("cmsgpack.{name}({input}{})", numbers.concat())
    }

    pub fn structs(&mut self) -> String {
        let format = self.format();
        match self.0.u32(..7) {
            0 => format!("struct.size({format})"),
            1..4 => format!("struct.pack({format},{})", {
                [vec![self.number()], self.several(8, Self::number)].concat().join(",")
            }),
            _ => {
                let offset = self.pick("nil nil nil 1 2 5 0 -1 41 1e30");
                format!("struct.unpack({format},{},{offset})", quoted(&self.bytes()))
            }
        }
    }
}
