//! The requests of a run, all encoded before the clock starts.

use fastrand::Rng;

/// A script has about this many bytes, and is then repeated.
const SCRIPT_BYTES: usize = 128 << 20;
const FILL_DEPTH: usize = 16;
const ZIPF_EXPONENT: f64 = 0.99;

#[derive(Clone, Copy)]
pub enum Operation {
    Get,
    Set,
    /// Nine GETs to one SET, on keys of Zipf-distributed popularity.
    ZipfMix,
    /// Ten keys.
    Mget,
}

impl Operation {
    pub fn name(self) -> &'static str {
        match self {
            Self::Get => "GET",
            Self::Set => "SET",
            Self::ZipfMix => "Zipf mix",
            Self::Mget => "MGET of 10",
        }
    }
}

#[derive(Clone, Copy)]
pub struct Shape {
    pub keys: u32,
    pub value_bytes: usize,
}

/// Pipelines, each to be sent in one write.
#[derive(Default)]
pub struct Script {
    bytes: Vec<u8>,
    /// Where each pipeline ends, and how many requests it has.
    pipelines: Vec<(usize, usize)>,
    unsent: usize,
}

impl Script {
    /// Stores every key once.
    pub fn fill(shape: Shape) -> Self {
        let (mut script, value) = (Self::default(), value(shape));
        for id in 0..shape.keys {
            script.push(&["SET", &key(id), &value]);
            if script.unsent == FILL_DEPTH || id + 1 == shape.keys {
                script.end_pipeline();
            }
        }
        script
    }

    pub fn new(operation: Operation, shape: Shape, depth: usize) -> Self {
        let (mut script, mut rng, value) = (Self::default(), Rng::with_seed(1), value(shape));
        let zipf = Zipf::new(if matches!(operation, Operation::ZipfMix) { shape.keys } else { 0 });
        while script.bytes.len() < SCRIPT_BYTES.min(shape.keys as usize * 128) {
            for _ in 0..depth {
                let mut uniform = || key(rng.u32(..shape.keys));
                match operation {
                    Operation::Get => script.push(&["GET", &uniform()]),
                    Operation::Set => script.push(&["SET", &uniform(), &value]),
                    Operation::Mget => {
                        let keys: [String; 10] = std::array::from_fn(|_| uniform());
                        script
                            .push(&[&["MGET"][..], &keys.each_ref().map(String::as_str)].concat());
                    }
                    Operation::ZipfMix => match (key(zipf.pick(&mut rng)), rng.u32(..10)) {
                        (key, 0) => script.push(&["SET", &key, &value]),
                        (key, _) => script.push(&["GET", &key]),
                    },
                }
            }
            script.end_pipeline();
        }
        script
    }

    fn push(&mut self, words: &[&str]) {
        self.bytes.extend(format!("*{}\r\n", words.len()).bytes());
        words
            .iter()
            .for_each(|word| self.bytes.extend(format!("${}\r\n{word}\r\n", word.len()).bytes()));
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

fn key(id: u32) -> String {
    format!("key:{id:012}")
}

fn value(shape: Shape) -> String {
    let mut rng = Rng::with_seed(2);
    (0..shape.value_bytes).map(|_| rng.alphanumeric()).collect()
}

struct Zipf {
    cumulative: Vec<f64>,
}

impl Zipf {
    fn new(keys: u32) -> Self {
        let weights = (1..=keys).map(|rank| f64::from(rank).powf(-ZIPF_EXPONENT));
        let sum = |total: &mut f64, weight| {
            *total += weight;
            Some(*total)
        };
        Self { cumulative: weights.scan(0.0, sum).collect() }
    }

    fn pick(&self, rng: &mut Rng) -> u32 {
        let point = rng.f64() * self.cumulative.last().unwrap_or(&0.0);
        let rank = self.cumulative.partition_point(|&total| total < point) as u64;
        // Multiplying by a prime keeps popular keys from being neighbours in memory.
        (rank * 2_654_435_761 % self.cumulative.len() as u64) as u32
    }
}
