//! What the main thread notes as time goes by: peaks and rates.

use crate::server::Server;

#[derive(Default)]
pub struct Samples {}

impl Samples {
    pub fn tick(&self, _server: &Server) {}

    pub fn reset(&self) {}
}
