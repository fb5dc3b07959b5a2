//! Starting, watching and stopping the server.

mod fragmentation;
mod info;
mod lifecycle;
mod settings;
mod stats;
mod storage;

pub use info::{REDIS_VERSION, info};
pub use lifecycle::{StartError, run};
pub use settings::settings;
pub use stats::Stats;
