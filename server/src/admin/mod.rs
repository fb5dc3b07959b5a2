//! Starting, watching and stopping the server.

mod descriptors;
pub mod http;
mod info;
mod lifecycle;
mod logging;
mod memory;
mod pidfile;
mod samples;
mod settings;
mod signals;
mod stop;
mod storage;
mod supervisor;

pub use info::{REDIS_VERSION, info};
pub use lifecycle::{StartError, broadcast, run};
pub use logging::set_level as set_log_level;
pub use samples::Samples;
pub use settings::{custom_settings, settings};
