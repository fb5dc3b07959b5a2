//! Starting, watching and stopping the server.

mod fragmentation;
pub mod http;
mod info;
mod lifecycle;
mod samples;
mod settings;
mod storage;

pub use info::{REDIS_VERSION, info};
pub use lifecycle::{StartError, run};
pub use samples::Samples;
pub use settings::{custom_settings, settings};
pub use storage::has_data_to_load;
