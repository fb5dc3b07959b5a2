//! The requests of a run, all encoded before the clock starts.

use fastrand::Rng;

/// A script has about this many bytes, and is then repeated.
const SCRIPT_BYTES: usize = 64 << 20;
const FILL_DEPTH: usize = 16;
const ZIPF_EXPONENT: f64 = 0.99;

pub type Request = Vec<String>;

/// Makes one request of a workload.
pub type Operation = fn(&mut Source) -> Request;

#[derive(Clone, Copy, Default)]
pub enum Protocol {
    #[default]
    Resp,
    /// Its text protocol, for GET, MGET and SET.
    Memcached,
}

/// The data set, and chance.
pub struct Source {
    pub rng: Rng,
    pub keys: u32,
    pub value: String,
    pub protocol: Protocol,
    /// An operation sets it if its keys are absent.
    pub expects_misses: bool,
    /// The running sums of the keys' Zipf weights, once they are needed.
    popularity: Vec<f64>,
}

impl Source {
    pub fn new(keys: u32, value_bytes: usize) -> Self {
        let mut rng = Rng::with_seed(1);
        let value = (0..value_bytes).map(|_| rng.alphanumeric()).collect();
        let protocol = Protocol::default();
        Self { rng, keys, value, protocol, expects_misses: false, popularity: Vec::new() }
    }

    pub fn uniform(&mut self) -> u32 {
        self.rng.u32(..self.keys)
    }

    pub fn zipf(&mut self) -> u32 {
        if self.popularity.is_empty() {
            let mut total = 0.0;
            self.popularity.extend((1..=self.keys).map(|rank| {
                total += f64::from(rank).powf(-ZIPF_EXPONENT);
                total
            }));
        }
        let point = self.rng.f64() * self.popularity[self.popularity.len() - 1];
        // Scattering keeps popular keys from being neighbours in memory.
        scattered(self.popularity.partition_point(|&total| total < point) as u32) % self.keys
    }
}

pub fn scattered(id: u32) -> u32 {
    id.wrapping_mul(2_654_435_761)
}

pub fn key(id: u32) -> String {
    format!("key:{id:012}")
}

/// Splits a request at its spaces.
pub fn request(text: impl AsRef<str>) -> Request {
    text.as_ref().split(' ').map(String::from).collect()
}

/// An array of bulk strings.
pub fn encode(words: &[impl AsRef<str>]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
    for word in words.iter().map(AsRef::as_ref) {
        bytes.extend(format!("${}\r\n{word}\r\n", word.len()).bytes());
    }
    bytes
}

fn encode_for_memcached(words: &[String]) -> Vec<u8> {
    match words {
        [name, key, value] if name == "SET" => {
            format!("set {key} 0 0 {}\r\n{value}\r\n", value.len()).into()
        }
        _ => format!("get {}\r\n", words[1..].join(" ")).into(),
    }
}

/// Pipelines, each to be sent in one write.
#[derive(Default)]
pub struct Script {
    bytes: Vec<u8>,
    /// Where each pipeline ends, and how many requests it has.
    pipelines: Vec<(usize, usize)>,
    unsent: usize,
    pub protocol: Protocol,
    pub expects_misses: bool,
}

impl Script {
    /// Each of the requests once.
    pub fn once(requests: impl IntoIterator<Item = Request>, protocol: Protocol) -> Self {
        Self { protocol, ..Self::default() }.with(requests, FILL_DEPTH)
    }

    pub fn pipelined(requests: impl IntoIterator<Item = Request>, depth: usize) -> Self {
        Self::default().with(requests, depth)
    }

    fn with(mut self, requests: impl IntoIterator<Item = Request>, depth: usize) -> Self {
        for request in requests {
            if self.unsent == depth {
                self.end_pipeline();
            }
            self.push(&request);
        }
        self.end_pipeline();
        self
    }

    /// Enough requests to be repeated without favouring some keys.
    pub fn repeating(operation: Operation, source: &mut Source, depth: usize) -> Self {
        let mut script = Self { protocol: source.protocol, ..Self::default() };
        let len = source.keys as usize * (source.value.len() + 28);
        while script.bytes.len() < len.clamp(SCRIPT_BYTES / 256, SCRIPT_BYTES) {
            (0..depth).for_each(|_| script.push(&operation(source)));
            script.end_pipeline();
        }
        script.expects_misses = std::mem::take(&mut source.expects_misses);
        script
    }

    fn push(&mut self, words: &[String]) {
        self.bytes.extend(match self.protocol {
            Protocol::Resp => encode(words),
            Protocol::Memcached => encode_for_memcached(words),
        });
        self.unsent += 1;
    }

    fn end_pipeline(&mut self) {
        self.pipelines.push((self.bytes.len(), std::mem::take(&mut self.unsent)));
    }

    /// The bytes of each pipeline, and the number of its requests.
    pub fn pipelines(&self) -> impl Iterator<Item = (&[u8], usize)> + Clone {
        (self.pipelines.iter()).scan(0, |start, &(end, requests)| {
            Some((&self.bytes[std::mem::replace(start, end)..end], requests))
        })
    }
}
